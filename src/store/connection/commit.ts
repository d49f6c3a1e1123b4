// When its wait for a synchronous standby is cancelled, COMMIT reports success all the same. Only a warning tells.
import type { Fragment, ISql, Notice, Sql } from "postgres";
import type { Micros } from "../../keys/time.js";
import { connectionError } from "./socket.js";

const cancelledWaits = new WeakMap<Sql, number>();

/** Goes by the routine, because the message is in the server's language. */
export function noteWarning(pool: Sql, { routine }: Notice): void {
  if (routine === "SyncRepWaitForLSN") cancelledWaits.set(pool, (cancelledWaits.get(pool) ?? 0) + 1);
}

/** A server tuned for speed must not lose a revoke, and one tuned for quiet must not keep the warning back. */
function durableSettings(sql: ISql): Fragment {
  return sql`
    set_config('client_min_messages', 'warning', true) as messages,
    case current_setting('synchronous_commit') when 'off' then set_config('synchronous_commit', 'on', true) end`;
}

/** The driver does not say which connection was warned, so every commit that was under way is doubted. */
function assertConfirmed(pool: Sql, cancelledBefore: number | undefined): void {
  if (cancelledWaits.get(pool) !== cancelledBefore) throw connectionError("no standby has confirmed the commit");
}

/**
 * Runs `work` in a transaction, and resolves only when that is on disk, and on the standbys that Postgres waits for.
 * `now` is the database's clock at the start.
 */
export async function commitDurably<T>(pool: Sql, work: (sql: ISql, now: Micros) => Promise<T>): Promise<T> {
  let cancelledBefore: number | undefined;
  const { result } = await pool.begin("isolation level read committed", async (sql) => {
    // A replica that hangs must not keep its locks.
    const [{ now }] = await sql<[{ now: Micros }]>`
      select now(), set_config('idle_in_transaction_session_timeout', '5s', true) as timeout, ${durableSettings(sql)}`;
    const result = await work(sql, now);
    cancelledBefore = cancelledWaits.get(pool);
    return { result };
  });
  assertConfirmed(pool, cancelledBefore);
  return result;
}

/** The same in one round trip, for an expression that writes. */
export async function evaluateDurably<T>(pool: Sql, expression: Fragment): Promise<T> {
  const cancelledBefore = cancelledWaits.get(pool);
  const [{ result }] = await pool<[{ result: T }]>`select ${durableSettings(pool)}, ${expression} as result`;
  assertConfirmed(pool, cancelledBefore);
  return result;
}
