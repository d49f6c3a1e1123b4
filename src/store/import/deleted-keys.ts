// Revokes the keys whose rows were deleted at the source. A revocation cannot be undone, so a key that might have come
// from a different source is only reported.
import type { Fragment, ISql, Sql } from "postgres";
import type { Key } from "../../keys/key.js";
import type { Micros } from "../../keys/time.js";
import { changeKeys, revocation } from "../keys.js";
import type { Tx } from "../transaction.js";
import { endKeys } from "./end-keys.js";
import type { ImportOptions, ImportReport } from "./report.js";
import { ROWS_PER_BATCH, type Source } from "./source.js";

interface ImportedKey {
  id: string;
  /** Empty if only version 0.2.0 or earlier has imported it. */
  sourceIds: string[];
}

/**
 * A condition: the key `k` was imported at or before `time`. A key that was created here never counts as imported, even
 * if someone has copied its row to a source. IS TRUE and OFFSET make the planner use the index by resource, so that no
 * batch reads the whole audit log.
 */
function wasImportedBefore(sql: ISql, time: Fragment): Fragment {
  return sql`exists (
    select from strathon_auth.audit_events
    where resource_id = k.id::text and (action = 'api_key.import' and occurred_at <= ${time}) is true offset 0)`;
}

export async function recordSource({ sql }: Tx, sourceId: string, keyIds: string[]): Promise<void> {
  await sql`
    insert into strathon_auth.key_sources (key_id, source_id)
    select id, ${sourceId} from strathon_auth.api_keys k
    where id = any(${keyIds}) and revoked_at is null and ${wasImportedBefore(sql, sql`clock_timestamp()`)}
    order by id on conflict do nothing`;
}

async function* unrevokedImportedKeys(sql: Sql, before: Micros): AsyncIterable<ImportedKey[]> {
  let last: ImportedKey | undefined;
  do {
    const page = await sql<ImportedKey[]>`
      select id, array(
        select source_id from strathon_auth.key_sources where key_id = k.id and recorded_at < ${before}) as source_ids
      from strathon_auth.api_keys k
      where revoked_at is null and ${wasImportedBefore(sql, sql`${before}`)} ${last ? sql`and id > ${last.id}` : sql``}
      order by id limit ${ROWS_PER_BATCH}`;
    yield page;
    last = page[ROWS_PER_BATCH - 1];
  } while (last);
}

/**
 * Finds the imported keys that the source no longer has. A key is `deleted` if it came from this source, and `doubtful`
 * if its source is unknown or related to this one. Keys from an unrelated source are in neither list.
 */
async function findMissing(
  pool: Sql,
  source: Source,
  before: Micros,
): Promise<Record<"deleted" | "doubtful", string[]>> {
  const missing: ImportedKey[] = [];
  // The sources that share a key with this one. This source may be a restored copy of one of them.
  const related = new Set<string>();
  for await (const page of unrevokedImportedKeys(pool, before)) {
    const present = await source.findIds(page.map(({ id }) => id));
    for (const key of page) {
      if (present.has(key.id)) for (const id of key.sourceIds) related.add(id);
      else missing.push(key);
    }
  }
  const deleted: string[] = [];
  const doubtful: string[] = [];
  for (const { id, sourceIds } of missing) {
    if (sourceIds.some((each) => each === source.id)) deleted.push(id);
    else if (sourceIds.length === 0 || sourceIds.some((each) => related.has(each))) doubtful.push(id);
  }
  return { deleted, doubtful };
}

function revoke(tx: Tx, keys: Key[]): Promise<void> {
  const changes = keys.map((key) => revocation(key, tx.now));
  return changeKeys(tx, "revoke", changes);
}

/**
 * `startedAt` is this database's time from before the source's snapshot. Keys recorded after it are left alone, because
 * another import may have found them in a newer snapshot. The caller must wait out the leases.
 */
export async function revokeDeletedKeys(
  pool: Sql,
  source: Source,
  startedAt: Micros,
  { dryRun, allowEmpty, onNote }: ImportOptions,
  counts: ImportReport["keys"],
): Promise<void> {
  if (source.id === null) {
    onNote("deleted rows cannot be detected, because the role in --from may not execute pg_control_system()");
    return;
  }
  const { deleted, doubtful } = await findMissing(pool, source, startedAt);
  for (const id of doubtful) {
    onNote(
      `key ${id}: it is not at this source, and may have come from another. If it was deleted, revoke it yourself`,
    );
  }
  if (deleted.length > 0 && source.isEmpty && !allowEmpty) {
    counts.skipped += deleted.length;
    onNote(`the source has no keys left. To revoke the ${deleted.length} imported from it, add --allow-empty`);
    return;
  }
  counts.revoked += deleted.length;
  for (const id of deleted) onNote(`key ${id}: its row was deleted at the source, which revokes it here`);
  if (dryRun) return;
  for (let start = 0; start < deleted.length; start += ROWS_PER_BATCH) {
    await endKeys(pool, deleted.slice(start, start + ROWS_PER_BATCH), revoke);
  }
}
