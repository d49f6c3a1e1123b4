import type { ISql } from "postgres";
import type { Micros } from "../keys/time.js";

/** Never moves a time backwards. Rows are written in id order, so that replicas cannot deadlock. */
export async function recordUsage(sql: ISql, keyIds: string[], times: Micros[]): Promise<void> {
  await sql`
    insert into strathon_auth.api_key_usage as stored (key_id, last_used_at)
    select key_id, timestamptz 'epoch' + micros * interval '1 microsecond'
    from unnest(${keyIds}::uuid[], ${times}::int8[]) as used (key_id, micros) order by key_id
    on conflict (key_id) do update set last_used_at = excluded.last_used_at
    where stored.last_used_at < excluded.last_used_at`;
}
