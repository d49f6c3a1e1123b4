import type { Fragment, ISql } from "postgres";
import type { Key } from "../keys/key.js";
import type { Micros } from "../keys/time.js";
import { keys } from "./keys.js";
import { keyMeter } from "./limits/meters.js";
import { isNearLimit } from "./near-limit.js";
import { newestFirst, type Page } from "./page.js";
import { matchesSearch } from "./search.js";

export interface KeyFilter {
  /** Undefined means all projects. */
  projectId: string | undefined;
  includeRevoked: boolean;
  search: string;
  expiresBefore: Micros | undefined;
  /** This is compared with the usage totals, which may not yet include the last minute's uses. */
  unusedSince: Micros | undefined;
  refusedSince: Micros | undefined;
  createdBy: string[];
  expiresAfter: Micros | undefined;
  rotated: boolean;
  nearLimit: boolean;
}

function matches(sql: ISql, search: string): Fragment {
  const byPrefix = search.startsWith("stra_") ? sql`starts_with(key_prefix, ${search})` : sql`false`;
  return sql`(${matchesSearch(sql, ["name"], search)} or ${byPrefix})`;
}

export function listKeys(sql: ISql, filter: KeyFilter, page: Page): Promise<Key[]> {
  const { projectId, includeRevoked, search, expiresBefore, expiresAfter, unusedSince, createdBy } = filter;
  const inProject = (): Fragment => (projectId === undefined ? sql`true` : sql`project_id = ${projectId}`);
  const conditions = [inProject()];
  if (!includeRevoked) conditions.push(sql`revoked_at is null`);
  if (search) conditions.push(matches(sql, search));
  if (expiresBefore !== undefined) conditions.push(sql`expires_at < ${expiresBefore}::timestamptz`);
  if (expiresAfter !== undefined) conditions.push(sql`(expires_at <= ${expiresAfter}::timestamptz) is not true`);
  if (filter.rotated) conditions.push(sql`deprecated_at is not null`);
  if (filter.nearLimit) conditions.push(isNearLimit(sql, keyMeter(sql), sql`k.limits`));
  if (unusedSince !== undefined) {
    conditions.push(sql`
      coalesce((select last_used_at from strathon_auth.api_key_usage where key_id = k.id), created_at)
      <= ${unusedSince}::timestamptz`);
  }
  if (filter.refusedSince !== undefined) {
    conditions.push(sql`id in (
      select key_id from strathon_auth.api_key_refusals
      where ${inProject()} and last_refused_at >= ${filter.refusedSince}::timestamptz)`);
  }
  if (createdBy.length > 0) {
    conditions.push(sql`id in (
      select resource_id::uuid from strathon_auth.audit_events
      where action = 'api_key.create' and actor_id = any(${createdBy}::text[]))`);
  }
  return sql<Key[]>`${keys(sql)} where ${sql`and`.join(conditions)} ${newestFirst(sql, "created_at", page)}`;
}

interface KeyDigest extends Pick<Key, "id" | "projectId"> {
  keyHash: Buffer;
  projectDeletedAt: Micros | null;
}

/**
 * The keys with this prefix, in any project and any state. Revoked and unrevoked keys have separate indexes, hence the
 * union.
 */
export function digestsByPrefix(sql: ISql, prefix: string): Promise<KeyDigest[]> {
  const half = (state: Fragment): Fragment => sql`
    select k.id, project_id, key_hash, p.deleted_at as project_deleted_at
    from strathon_auth.api_keys k join strathon_auth.projects p on p.id = project_id
    where key_prefix = ${prefix} and ${state}`;
  return sql<KeyDigest[]>`${half(sql`revoked_at is null`)} union all ${half(sql`revoked_at is not null`)}`;
}
