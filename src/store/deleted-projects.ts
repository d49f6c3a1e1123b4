// A deleted project's keys stop working at once. This file then marks each one as revoked and audits that, in batches.
import type { Sql } from "postgres";
import type { Micros } from "../keys/time.js";
import type { AuditEvent } from "./audit/events.js";
import { changeKeys, lockSomeKeys, revocation } from "./keys.js";
import { type Origin, type Tx, transaction } from "./transaction.js";

const KEYS_PER_BATCH = 500;

type Deletion = AuditEvent & { deletedAt: Micros };

/** Marks one batch of the project's keys as revoked, and returns how many that was. */
export async function revokeSomeKeys(tx: Tx, projectId: string, deletedAt: Micros): Promise<number> {
  const changes = (await lockSomeKeys(tx, projectId, KEYS_PER_BATCH)).map((key) => revocation(key, deletedAt));
  if (changes.length > 0) await changeKeys(tx, "revoke", changes);
  return changes.length;
}

/**
 * The deletions of projects that still have unrevoked keys. A project that was deleted by hand has no event, and is
 * skipped.
 */
function unfinishedDeletions(sql: Sql): Promise<Deletion[]> {
  return sql<Deletion[]>`
    select event.*, p.deleted_at
    from strathon_auth.projects p,
      lateral (select from strathon_auth.api_keys where project_id = p.id and revoked_at is null limit 1) unrevoked,
      lateral (
        select * from strathon_auth.audit_events
        where resource_id = p.id::text and action = 'project.delete' order by occurred_at desc limit 1
      ) event
    where p.deleted_at is not null`;
}

function originOf(event: AuditEvent): Origin {
  const { actorType: type, actorId: id, actorDisplay: display, requestId, sourceIp, userAgent } = event;
  return { actor: { type, id, display }, requestId, sourceIp, userAgent };
}

/**
 * Revokes the remaining keys of deleted projects, in the name of whoever deleted each. Any number of processes may run
 * this at once.
 */
export async function sweepDeletedProjects(pool: Sql, stopping?: AbortSignal): Promise<void> {
  for (const deletion of await unfinishedDeletions(pool)) {
    const batch = (tx: Tx): Promise<number> => revokeSomeKeys(tx, deletion.resourceId, deletion.deletedAt);
    let more = true;
    while (more && !stopping?.aborted) more = (await transaction(pool, originOf(deletion), batch)) > 0;
  }
}
