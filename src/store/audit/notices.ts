// The background work on notices. Any number of processes may do it at once. migrations/0016_notices.sql has the rules.
import type { ISql, Sql } from "postgres";
import { evaluateDurably } from "../connection/commit.js";
import { LOCK_SPACE } from "../transaction.js";

/** A counter whose amount has changed stays locked for as long as it takes to check this many. */
const LIMITS_PER_STEP = 50;
const EXPIRIES_PER_STEP = 200;
const OLD_KEYS_PER_STEP = 5000;
const NOTICES_PER_DELETE = 5000;

/**
 * Runs one step, and returns whether there may be more to do. It returns false if another replica is running the same
 * step. Each step is a single statement, so a replica that hangs does not keep a lock.
 */
function step(
  pool: Sql,
  name: "check_limits" | "check_expiries" | "queue_old_expiries",
  size: number,
): Promise<boolean> {
  return evaluateDurably<boolean>(
    pool,
    pool`case when pg_try_advisory_xact_lock(${LOCK_SPACE}, hashtext(${name}))
      then strathon_auth.${pool.unsafe(name)}(${size}::int) = ${size}::int else false end`,
  );
}

/** Records some of the notices that are due as audit events, and returns whether there may be more. */
export async function recordDueNotices(pool: Sql): Promise<boolean> {
  const hasMore = [
    await step(pool, "check_limits", LIMITS_PER_STEP),
    await step(pool, "queue_old_expiries", OLD_KEYS_PER_STEP),
    await step(pool, "check_expiries", EXPIRIES_PER_STEP),
  ];
  return hasMore.includes(true);
}

/** Forgets some of the notices whose window or key ended over a day ago, and says whether there may be more. */
export async function pruneNotices(sql: ISql): Promise<boolean> {
  // After an outage, the queue may still hold a window that ended long ago.
  const limits = await sql`
    delete from strathon_auth.limit_notices where ctid = any(array(
      select ctid from strathon_auth.limit_notices
      where window_end < least(now() - interval '1 day', (
        select min(window_end) from strathon_auth.limit_notice_queue where isfinite(window_end)))
      order by window_end limit ${NOTICES_PER_DELETE} for update skip locked
    ))`;
  const expiries = await sql`
    delete from strathon_auth.expiry_notices where ctid = any(array(
      select ctid from strathon_auth.expiry_notices where expires_at < now() - interval '1 day'
      order by expires_at limit ${NOTICES_PER_DELETE} for update skip locked
    ))`;
  return Math.max(limits.count, expiries.count) === NOTICES_PER_DELETE;
}
