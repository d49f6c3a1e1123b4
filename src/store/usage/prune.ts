import type { ISql } from "postgres";
import type { Span } from "../../keys/usage.js";

const HOURS_KEPT_DAYS = 7;
const ROWS_PER_DELETE = 5000;

/** Deletes some old counts. An hour or a day is deleted once all of it is more than `days` old. */
async function pruneSome(sql: ISql, span: Span, days: number): Promise<number> {
  const { count } = await sql`
    delete from strathon_auth.usage where ctid = any(array(
      select ctid from strathon_auth.usage
      where span = ${span} and start < date_trunc(${span}, now() - ${days}::int * interval '24 hours', 'UTC')
      order by start limit ${ROWS_PER_DELETE} for update skip locked
    ))`;
  return count;
}

/**
 * Deletes some of the expired usage, and returns whether there may be more. Any number of processes may run this at
 * once.
 */
export async function pruneUsage(sql: ISql, days: number): Promise<boolean> {
  const deleted = [await pruneSome(sql, "hour", HOURS_KEPT_DAYS), await pruneSome(sql, "day", days)];
  if (deleted.includes(ROWS_PER_DELETE)) return true;
  await sql`delete from strathon_auth.usage_writers where written_at < now() - interval '30 days'`;
  return false;
}
