import type { ISql, Sql } from "postgres";

export interface KeyRefusal {
  keyId: string;
  /** A reading of `performance.now()`. */
  refusedAt: number;
}

/**
 * The keys with these prefixes, in any state. Revoked and unrevoked keys have separate indexes, hence the union. The
 * subquery makes the planner use them.
 */
export function findDigests(sql: ISql, prefixes: string[]): Promise<{ id: string; digest: string }[]> {
  return sql<{ id: string; digest: string }[]>`
    with wanted as materialized (select ${prefixes}::text[] as prefixes)
    select id, encode(key_hash, 'hex') as digest from strathon_auth.api_keys
    where key_prefix = any((select prefixes from wanted)::text[]) and revoked_at is null
    union all
    select id, encode(key_hash, 'hex') from strathon_auth.api_keys
    where key_prefix = any((select prefixes from wanted)::text[]) and revoked_at is not null`;
}

/**
 * Records a refusal only if the key existed, and had stopped working, at the time of the refusal. The audit log shows
 * whether a key has since been imported, enabled or given a later expiry. The query also reads slightly older events,
 * because an event can be dated a few seconds before its change took effect.
 *
 * It never moves a time backwards. Rows are written in id order, so that replicas cannot deadlock.
 */
export async function recordRefusals(pool: Sql, refusals: KeyRefusal[]): Promise<void> {
  await pool.begin("isolation level read committed", (sql) => {
    // Send ages instead of times, so that the stored times use the database's clock, like the key's other times.
    // Measure them only now, so that they include the wait for a connection.
    const now = performance.now();
    const ages = refusals.map(({ refusedAt }) => Math.round((now - refusedAt) * 1000));
    return sql`
      insert into strathon_auth.api_key_refusals as stored (key_id, project_id, last_refused_at)
      select k.id, k.project_id, refused_at
      from unnest(${refusals.map(({ keyId }) => keyId)}::uuid[], ${ages}::int8[]) as refused (key_id, age),
        lateral (select statement_timestamp() - age * interval '1 microsecond' as refused_at) time,
        lateral (select * from strathon_auth.api_keys where id = refused.key_id limit 1) k,
        lateral (select deleted_at from strathon_auth.projects where id = k.project_id limit 1) p,
        lateral (
          select bool_or(action = 'api_key.import' and before_state is null and occurred_at > refused_at) as came_later,
            bool_or((before_state->>'disabled')::boolean or (before_state->>'expires_at')::timestamptz <= refused_at)
              as had_ended
          from strathon_auth.audit_events
          where resource_id = k.id::text and (occurred_at > refused_at - interval '5 s') is true
        ) history
      where k.created_at <= refused_at and came_later is not true
        and (least(k.revoked_at, k.expires_at, p.deleted_at) <= refused_at or k.disabled or had_ended)
      order by k.id
      on conflict (key_id) do update set last_refused_at = excluded.last_refused_at
      where stored.last_refused_at < excluded.last_refused_at`;
  });
}
