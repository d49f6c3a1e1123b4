// The background work on periods. Any number of processes may do it at once. migrations/0010_periods.sql has the rules.
import type { ISql, Sql } from "postgres";
import { evaluateDurably } from "../connection/commit.js";

/** The periods' counters stay locked for the few milliseconds that it takes to close this many. */
const PERIODS_PER_CLOSE = 500;
const PERIODS_PER_DELETE = 5000;

/** Creates the missing period for any window that a replica of version 0.2.0 started while the migration ran. */
export async function adoptCounters(sql: ISql): Promise<void> {
  await sql`select strathon_auth.adopt_counters()`;
}

/** Closes some of the periods that have ended, and says whether there may be more. */
export async function closePeriods(pool: Sql): Promise<boolean> {
  return (await evaluateDurably<number>(pool, pool`strathon_auth.close_periods(${PERIODS_PER_CLOSE})`)) > 0;
}

/** Deletes some of the periods that ended over `days` ago, and says whether there may be more. */
export async function prunePeriods(sql: ISql, days: number): Promise<boolean> {
  const { count } = await sql`
    delete from strathon_auth.limit_periods where ctid = any(array(
      select ctid from strathon_auth.limit_periods where closed and ends_at < now() - ${days}::int * interval '24 hours'
      order by ends_at limit ${PERIODS_PER_DELETE} for update skip locked
    ))`;
  return count === PERIODS_PER_DELETE;
}
