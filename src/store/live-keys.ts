// The queries that verification relies on. `liveKeys` is the only definition of which keys work.
import type { Fragment, ISql } from "postgres";
import type { LiveKey } from "../keys/key.js";
import { stampColumns } from "./stamps.js";
import type { Tx } from "./transaction.js";

const TEXT_ARRAY = 1009;

export interface Candidate extends LiveKey {
  keyHash: Buffer;
  /** By the database's clock. Null if the key never expires. */
  expiresInMs: number | null;
  shard: number;
  stamp: number | null;
}

/**
 * Selects the keys that are not revoked, disabled or expired, and whose project is not deleted. It fails on a standby,
 * which could have stale data. The LIMIT forces one index probe for each key, where a plain join could read every
 * project.
 */
function liveKeys(sql: ISql): Fragment {
  return sql`
    select k.id, k.project_id, k.key_prefix, k.key_hash, k.name, k.scopes, k.allowed_ips, k.metadata, k.expires_at,
      (select slug from strathon_auth.projects where id = k.project_id) as project_slug,
      k.meter_id, coalesce(k.limits, '[]') as limits,
      coalesce((select limits from strathon_auth.project_limits where project_id = k.project_id), '[]') as project_limits,
      coalesce(s.metadata, '{}') as project_metadata, coalesce(s.suspended, false) as project_suspended,
      (date_part('epoch', k.expires_at) - date_part('epoch', statement_timestamp())) * 1000 as expires_in_ms,
      ${stampColumns(sql)}
    from strathon_auth.api_keys k
      left join lateral (select * from strathon_auth.project_settings where project_id = k.project_id limit 1) s on true
    where strathon_auth.assert_primary()
      and k.revoked_at is null
      and not k.disabled
      and (k.expires_at is null or k.expires_at > statement_timestamp())
      and (select p.deleted_at is null from strathon_auth.projects p where p.id = k.project_id)`;
}

/** The live keys with any of these prefixes. It takes no row locks, so no writer can delay it. */
export function findByPrefixes(sql: ISql, prefixes: string[]): Promise<Candidate[]> {
  // Giving the parameter's type saves the driver a round trip to ask for it.
  const list = sql.typed(prefixes, TEXT_ARRAY);
  // The subquery hides the batch's size from the planner, which would otherwise plan every lookup anew.
  return sql<Candidate[]>`${liveKeys(sql)} and k.key_prefix = any((select ${list})::text[])`;
}

/** Returns the key's current state if it is live, and locks it against changes until the transaction ends. */
export async function lockLiveKey({ sql }: Tx, id: string): Promise<LiveKey | undefined> {
  const [key] = await sql<Candidate[]>`${liveKeys(sql)} and k.id = ${id} for share of k`;
  return key;
}

export async function hasLiveKey(sql: ISql, which: { only: string } | { except: string }): Promise<boolean> {
  const condition = "only" in which ? sql`k.id = ${which.only}` : sql`k.id <> ${which.except}`;
  return (await sql`${liveKeys(sql)} and ${condition} limit 1`).length > 0;
}

/** Those of the keys that stopped working in the last 10 s. */
export function findRecentlyEndedKeys(
  sql: ISql,
  ids: string[],
): Promise<Pick<Candidate, "id" | "projectId" | "keyHash">[]> {
  return sql<Candidate[]>`
    select k.id, k.project_id, k.key_hash
    from strathon_auth.api_keys k join strathon_auth.projects p on p.id = k.project_id
    where k.id = any(${ids}::uuid[]) and now() - interval '10 s' < coalesce(
      least(k.revoked_at, p.deleted_at, case when k.expires_at <= now() then k.expires_at end),
      (select max(occurred_at) from strathon_auth.audit_events where resource_id = k.id::text and k.disabled))`;
}
