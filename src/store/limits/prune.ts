import type { ISql } from "postgres";

const COUNTERS_PER_STEP = 2000;
const BEFORE_ALL = "00000000-0000-0000-0000-000000000000";

/**
 * Examines the next few counters after the meter `after`, and deletes those that can no longer be used. Returns the
 * meter to continue from, or undefined at the end of the table. Any number of processes may run this at once.
 *
 * A counter is deleted a minute after its window ends or its project is deleted, which lets requests in progress
 * finish. A key that was revoked, or rotated and then expired, still shows what it used, so its counters stay for
 * `days`. A deleted counter's final count is saved to its period.
 */
export async function pruneCounters(sql: ISql, days: number, after = BEFORE_ALL): Promise<string | undefined> {
  const [last] = await sql<{ meterId: string }[]>`
    with looked_at as (
      select meter_id, per from strathon_auth.limit_counters
      where meter_id > ${after} order by meter_id fetch first ${sql.unsafe(String(COUNTERS_PER_STEP))} rows with ties
    ), useless as (
      select meter_id, per from looked_at join strathon_auth.limit_counters c using (meter_id, per)
      where resets_at < now() - interval '1 minute' or not exists (
        select from strathon_auth.projects
        where id = c.meter_id and (deleted_at < now() - interval '1 minute') is not true
      ) and not exists (
        select from strathon_auth.api_keys k join strathon_auth.projects p on p.id = k.project_id
        where (k.id = c.meter_id or k.meter_id = c.meter_id)
          and (p.deleted_at < now() - interval '1 minute') is not true
          and (least(revoked_at, case when deprecated_at is not null then expires_at end)
            < now() - ${days}::int * interval '24 hours') is not true
      )
      for update of c skip locked
    ), deleted as (
      delete from strathon_auth.limit_counters where (meter_id, per) in (select * from useless) returning *
    ), saved as (
      select count(strathon_auth.save_period(meter_id, per, resets_at, drawn)) from deleted where strathon_auth.has_periods(per)
    )
    select meter_id from looked_at, saved order by meter_id desc limit 1`;
  return last?.meterId;
}
