import type { ISql } from "postgres";
import type { Micros } from "../../keys/time.js";
import { ALL_BUCKETS, bucketOf, inBuckets } from "./log.js";

/** Never moves a time backwards. Rows are written in id order, so that replicas cannot deadlock. */
export async function recordLastUses(sql: ISql, keyIds: string[], times: Micros[]): Promise<void> {
  await sql`
    insert into strathon_auth.api_key_usage as stored (key_id, last_used_at)
    select key_id, timestamptz 'epoch' + micros * interval '1 microsecond'
    from unnest(${keyIds}::uuid[], ${times}::int8[]) as used (key_id, micros) order by key_id
    on conflict (key_id) do update set last_used_at = excluded.last_used_at
    where stored.last_used_at < excluded.last_used_at`;
}

/**
 * When each key was last used, read from the totals and the log in one snapshot. Keys that were never used are left
 * out.
 */
export async function readLastUses(sql: ISql, keyIds: string[]): Promise<Map<string, Micros>> {
  const ids = keyIds.toSorted((a, b) => bucketOf(a, a) - bucketOf(b, b));
  const buckets = ids.map((id) => bucketOf(id, id));
  const firsts = ALL_BUCKETS.map((bucket) => buckets.indexOf(bucket) + 1);
  const lasts = ALL_BUCKETS.map((bucket) => buckets.lastIndexOf(bucket) + 1);
  // While any snapshot stays open, Postgres retains every old version of a key's total. The query uses a range instead
  // of an equality because a range can be scanned backwards, which reaches the current version first. A row of the log
  // has at most one entry for a key, and is searched only for the keys in its own bucket.
  const rows = await sql<{ keyId: string; time: Micros }[]>`
    select key_id, max(last_used_at) as time from (
      select key_id, last_used_at from unnest(${ids}::uuid[]) wanted (id), lateral (
        select * from strathon_auth.api_key_usage where key_id between wanted.id and wanted.id
        order by key_id desc limit 1
      ) total
      union all
      select key_id, hour + nullif(used_at[array_position(key_ids, key_id)], -1) * interval '1 ms' from (
        select hour, key_ids, used_at,
          unnest((${ids}::uuid[])[(${firsts}::int[])[bucket + 1]:(${lasts}::int[])[bucket + 1]]) as key_id
        from strathon_auth.usage_log where ${inBuckets(sql, [...new Set(buckets)])}
      ) searched
    ) uses group by key_id having max(last_used_at) is not null`;
  return new Map(rows.map(({ keyId, time }) => [keyId, time]));
}
