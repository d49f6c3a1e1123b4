// Reads a Strathon receiver's tables.
import type { ISql } from "postgres";
import { DEV_KEY_ID } from "../../keys/dev-key.js";
import type { Key } from "../../keys/key.js";
import type { Project } from "../../keys/project.js";
import type { Micros } from "../../keys/time.js";
import { PREFIX_LENGTH } from "../../keys/token.js";

export const ROWS_PER_BATCH = 2000;

export interface SourceKey extends Key {
  lastUsedAt: Micros | null;
  digest: string;
}

export interface Source {
  /** Identifies the source database. Null if the role lacks the privilege to read its identity. */
  id: string | null;
  /** Live projects first, and then oldest first. If two want the same slug, the first in this order gets it. */
  projects: Project[];
  keyCount: number;
  /** True if the source has no keys, or only the dev key, which a receiver creates by itself. */
  isEmpty: boolean;
  keys: AsyncIterable<SourceKey[]>;
  /** Those of the ids that have a row in its `api_keys`. Call it only once `keys` is exhausted. */
  findIds(ids: string[]): Promise<Set<string>>;
}

/**
 * Identifies the source's table of keys by its cluster, database and OID. The result survives a change of host, role or
 * password, and a failover. It changes if the table is created again or restored from a dump.
 */
async function identify(sql: ISql): Promise<string | null> {
  const [{ isAllowed }] = await sql<[{ isAllowed: boolean }]>`
    select has_function_privilege('pg_control_system()', 'execute') as is_allowed`;
  if (!isAllowed) return null;
  const [{ id }] = await sql<[{ id: string }]>`
    select concat_ws('/', system_identifier, d.oid, 'public.api_keys'::regclass::oid) as id
    from pg_control_system(), pg_database d where datname = current_database()`;
  return id;
}

async function findIds(sql: ISql, ids: string[]): Promise<Set<string>> {
  const rows = await sql<{ id: string }[]>`select id from public.api_keys where id = any(${ids})`;
  return new Set(rows.map(({ id }) => id));
}

/** `sql` must be a read-only transaction with one snapshot. */
export async function readSource(sql: ISql): Promise<Source> {
  // Row security would silently hide keys. Turning it off makes such a query fail instead.
  await sql`set local row_security = off`;
  const columns = await sql<{ name: string }[]>`
    select attname as name from pg_attribute where attrelid = to_regclass('public.api_keys') and not attisdropped`;
  const has = (column: string): boolean => columns.some(({ name }) => name === column);
  if (!has("key_hash")) {
    throw new Error("--from has no table public.api_keys with a key_hash. Point it at a Strathon receiver's database");
  }
  const newer = (column: string) => (has(column) ? sql`k.${sql(column)}` : sql`null`);

  const projects = await sql<Project[]>`
    select id, name, slug, coalesce(created_at, now())::timestamptz as created_at, deleted_at::timestamptz,
      '[]'::jsonb as limits, '{}'::jsonb as metadata, false as suspended
    from public.projects order by deleted_at is not null, created_at, id`;
  const id = await identify(sql);
  const [{ keyCount, isEmpty }] = await sql<[{ keyCount: number; isEmpty: boolean }]>`
    select count(*)::int as key_count, count(*) filter (where id <> ${DEV_KEY_ID}) = 0 as is_empty from public.api_keys`;
  const keys = sql<SourceKey[]>`
    select k.id, k.project_id, coalesce(k.name, '') as name, lower(trim(coalesce(k.key_hash, ''))) as digest,
      left(coalesce(k.key_prefix, ''), ${PREFIX_LENGTH}) as key_prefix,
      array_remove(coalesce(k.scopes::text[], '{}'), null) as scopes,
      coalesce(k.created_at, now())::timestamptz as created_at, k.last_used_at::timestamptz,
      coalesce(k.revoked_at, p.deleted_at)::timestamptz as revoked_at,
      ${newer("deprecated_at")}::timestamptz as deprecated_at, ${newer("expires_at")}::timestamptz as expires_at,
      ${newer("rotated_from_id")}::uuid as rotated_from_id,
      -- Dropping a null entry could empty the list, which would allow every address.
      array_replace(coalesce(${newer("allowed_ips")}::text[], '{}'), null, '') as allowed_ips,
      '{}'::jsonb as metadata, false as disabled, '[]'::jsonb as limits, null as created_by
    from public.api_keys k left join public.projects p on p.id = k.project_id order by k.id`.cursor(ROWS_PER_BATCH);
  return { id, projects, keyCount, isEmpty, keys, findIds: (ids) => findIds(sql, ids) };
}
