import type { ISql } from "postgres";
import type { Micros } from "../../keys/time.js";
import { bucketOf } from "./log.js";

/** Never moves a time backwards. Rows are written in id order, so that replicas cannot deadlock. */
export async function recordUsage(sql: ISql, keyIds: string[], times: Micros[]): Promise<void> {
  await sql`
    insert into strathon_auth.api_key_usage as stored (key_id, last_used_at)
    select key_id, timestamptz 'epoch' + micros * interval '1 microsecond'
    from unnest(${keyIds}::uuid[], ${times}::int8[]) as used (key_id, micros) order by key_id
    on conflict (key_id) do update set last_used_at = excluded.last_used_at
    where stored.last_used_at < excluded.last_used_at`;
}

/** The last use of those of the keys that have one, from the totals and the log in one snapshot. */
export async function readLastUses(sql: ISql, keyIds: string[]): Promise<Map<string, Micros>> {
  const buckets = [...new Set(keyIds.map((id) => bucketOf(id, id)))];
  // IS TRUE keeps the planner to a hash table of the ids. It cannot tell how many entries a row of the log holds.
  const rows = await sql<{ keyId: string; time: Micros }[]>`
    select key_id, max(last_used_at) as time from (
      select key_id, last_used_at from strathon_auth.api_key_usage where key_id = any(${keyIds}::uuid[])
      union all
      select key_id, hour + used_at * interval '1 ms' from (
        select hour, unnest(key_ids) as key_id, unnest(used_at) as used_at
        from strathon_auth.usage_log where bucket = any(${buckets}::int[])
      ) entries
      where (key_id in (select unnest(${keyIds}::uuid[]))) is true and used_at >= 0
    ) uses group by key_id`;
  return new Map(rows.map(({ keyId, time }) => [keyId, time]));
}
