// How much of each limit is used, for management calls.

import type { ISql } from "postgres";
import type { Allowance, Limit } from "../../keys/limits.js";
import type { Micros } from "../../keys/time.js";
import { meterOf, type Owner } from "./meters.js";

export interface LimitUse extends Allowance {
  used: number;
  resetsAt: Micros | null;
}

/** How much of each limit these keys or projects have used, by their id. The uses are in the order of the limits. */
export async function readAllLimitUses(
  sql: ISql,
  owner: Owner,
  owners: { id: string; limits: Limit[] }[],
): Promise<Map<string, LimitUse[]>> {
  const uses = new Map(owners.map(({ id }) => [id, [] as LimitUse[]]));
  const wanted = owners.flatMap(({ id, limits }) => limits.map(({ amount, per }) => ({ id, amount, per })));
  if (wanted.length === 0) return uses;
  const rows = await sql<(LimitUse & { id: string })[]>`
    select given.id, to_json(amount) as amount, given.per, to_json(coalesce(drawn, 0)) as used, nullif(case
      when resets_at is not null then resets_at
      when strathon_auth.has_periods(given.per) then (select ends_at from strathon_auth.window_of(meter, given.per, moment))
      else strathon_auth.window_end(given.per, moment)
    end, 'infinity') as resets_at
    from clock_timestamp() moment
      cross join rows from (jsonb_to_recordset(${JSON.stringify(wanted)}::text::jsonb) as (id uuid, amount bigint, per text))
        with ordinality given
      cross join lateral (select ${meterOf(sql, owner, sql`given.id`)} as meter) its
      left join lateral (
        select * from strathon_auth.limit_counters c where meter_id = meter and c.per = given.per and resets_at > moment limit 1
      ) counter on true
    order by ordinality`;
  for (const { id, ...use } of rows) uses.get(id)?.push(use);
  return uses;
}

export async function readLimitUses(sql: ISql, owner: Owner, id: string, limits: Limit[]): Promise<LimitUse[]> {
  return (await readAllLimitUses(sql, owner, [{ id, limits }])).get(id) ?? [];
}
