import type { Fragment, ISql } from "postgres";
import { type Key, keyState, type NewKey } from "../keys/key.js";
import { limitsOrNull, withoutSchedules } from "../keys/limits.js";
import { DEFAULT_PROJECT_ID } from "../keys/project.js";
import type { Micros } from "../keys/time.js";
import { audit } from "./audit/events.js";
import { keyMeter } from "./limits/meters.js";
import { saveSchedules } from "./limits/schedules.js";
import { newestFirst } from "./page.js";
import { asRows } from "./rows.js";
import { queueOnKey, queueOnSettings, type Tx } from "./transaction.js";

export interface KeyChange {
  before: Key;
  after: Key;
}

/** Selects every field of a Key. IS TRUE makes the planner use the audit log's index by resource. */
export function keys(sql: ISql): Fragment {
  return sql`
    select id, project_id, name, key_prefix, scopes, created_at, revoked_at, expires_at, deprecated_at,
      rotated_from_id, allowed_ips, metadata, disabled, strathon_auth.with_schedules(${keyMeter(sql)}, limits) as limits,
      (select actor_id from strathon_auth.audit_events
        where resource_id = k.id::text and (action = 'api_key.create' and actor_type = 'api_key') is true
        limit 1) as created_by,
      (select last_refused_at from strathon_auth.api_key_refusals where key_id = k.id) as last_refused_at
    from strathon_auth.api_keys k`;
}

export async function getKey(sql: ISql, projectId: string, id: string): Promise<Key | undefined> {
  const [key] = await sql<Key[]>`${keys(sql)} where project_id = ${projectId} and id = ${id}`;
  return key;
}

/** Finds keys by id in any project, including revoked keys. */
export function findKeys(sql: ISql, ids: string[]): Promise<Key[]> {
  return sql<Key[]>`${keys(sql)} where id = any(${ids})`;
}

/**
 * Locks and returns the key, unless it is revoked. The caller must have locked its project for a change. Every change
 * to a key must start from a locked read like this.
 */
export async function lockKey(tx: Tx, projectId: string, id: string): Promise<Key | undefined> {
  // This lock waits for the key's own writes in other projects. Only keys of the default project can make any.
  if (projectId === DEFAULT_PROJECT_ID) await queueOnKey(tx, id, "change");
  const [key] = await tx.sql<Key[]>`
    ${keys(tx.sql)} where project_id = ${projectId} and id = ${id} and revoked_at is null for no key update`;
  return key;
}

/** Locks and returns those of the keys that are not revoked, skipping any that another transaction has locked. */
export function lockIdleKeys({ sql }: Tx, ids: string[]): Promise<Key[]> {
  return sql<Key[]>`${keys(sql)} where id = any(${ids}) and revoked_at is null for no key update skip locked`;
}

/** Locks and returns up to `limit` of a project's unrevoked keys, skipping any that another transaction has locked. */
export function lockSomeKeys({ sql }: Tx, projectId: string, limit: number): Promise<Key[]> {
  return sql<Key[]>`
    ${keys(sql)} where project_id = ${projectId} and revoked_at is null ${newestFirst(sql, "created_at", { limit })}
    for no key update skip locked`;
}

function toRow(key: Key): object {
  return { ...keyState(key), limits: limitsOrNull(withoutSchedules(key.limits)) };
}

export async function insertKeys(tx: Tx, verb: "create" | "import", added: NewKey[]): Promise<void> {
  // An import skips this lock, because its batch can span more projects than Postgres has room for advisory locks.
  if (verb === "create") for (const { key } of added) await queueOnSettings(tx, key.projectId, "create");
  const rows = added.map(({ key, digest }) => ({ ...toRow(key), key_hash: `\\x${digest}` }));
  await tx.sql`insert into strathon_auth.api_keys select * from ${asRows(tx.sql, "api_keys", rows)}`;
  // A successor shares its predecessor's schedules.
  for (const { key } of added) if (!key.rotatedFromId) await saveSchedules(tx, "key", key.id, [], key.limits);
  const entries = added.map(({ key }) => ({
    project_id: key.projectId,
    resource_id: key.id,
    after_state: keyState(key),
  }));
  await audit(tx, "api_key", verb, entries);
}

/** The caller must call `waitOutLeases` after the commit, and before it reports success. */
export async function changeKeys(tx: Tx, verb: "update" | "rotate" | "revoke", changes: KeyChange[]): Promise<void> {
  const entries = changes.map(({ before, after }) => ({
    project_id: before.projectId,
    resource_id: before.id,
    before_state: keyState(before),
    after_state: keyState(after),
  }));
  const rows = changes.map(({ after }) => toRow(after));
  await tx.sql`
    update strathon_auth.api_keys k
    set name = n.name, scopes = n.scopes, allowed_ips = n.allowed_ips, metadata = n.metadata, disabled = n.disabled,
      limits = n.limits, expires_at = n.expires_at, deprecated_at = n.deprecated_at,
      revoked_at = coalesce(k.revoked_at, n.revoked_at)
    from ${asRows(tx.sql, "api_keys", rows)} n
    where k.id = n.id and k.id = any(${changes.map(({ before }) => before.id)})`;
  await audit(tx, "api_key", verb, entries);
  for (const { before, after } of changes) {
    // Once a key is rotated, its successor sets the schedules.
    if (before.deprecatedAt === null) await saveSchedules(tx, "key", before.id, before.limits, after.limits);
  }
}

export function revocation(key: Key, revokedAt: Micros): KeyChange {
  return { before: key, after: { ...key, revokedAt } };
}
