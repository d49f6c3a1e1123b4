// How much of each limit is used, for management calls.
import type { ISql } from "postgres";
import type { Limit } from "../../keys/limits.js";
import type { Micros } from "../../keys/time.js";

export interface LimitUse extends Limit {
  used: number;
  resetsAt: Micros | null;
}

/** `id` is a key's or a project's. */
export async function readLimitUses(
  sql: ISql,
  of: "key" | "project",
  id: string,
  limits: Limit[],
): Promise<LimitUse[]> {
  if (limits.length === 0) return [];
  const meter = of === "key" ? sql`(select coalesce(meter_id, id) from strathon_auth.api_keys where id = ${id})` : id;
  return sql<LimitUse[]>`
    select to_json(amount) as amount, given.per, to_json(coalesce(drawn, 0)) as used,
      nullif(coalesce(resets_at, strathon_auth.window_end(given.per, moment)), 'infinity') as resets_at
    from clock_timestamp() moment
      cross join rows from (jsonb_to_recordset(${JSON.stringify(limits)}::text::jsonb) as (amount bigint, per text))
        with ordinality given
      left join strathon_auth.limit_counters c on meter_id = ${meter} and c.per = given.per and resets_at > moment
    order by ordinality`;
}
