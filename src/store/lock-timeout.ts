// A request for a table's lock makes every later query of that table queue behind it. So a migration asks only briefly.
import { setTimeout as sleep } from "node:timers/promises";
import type { ISql } from "postgres";

/** Locks already taken stay held during each wait. Ten waits in a row still fit in the time that a lookup is given. */
const LOCK_TIMEOUT_MS = 100;
const PAUSE_MS = 1000;

const LOCK_NOT_AVAILABLE = "55P03";
const DEADLOCK_DETECTED = "40P01";

export function isLockConflict(error: unknown): boolean {
  const { code } = error as { code?: string };
  return code === LOCK_NOT_AVAILABLE || code === DEADLOCK_DETECTED;
}

/**
 * Runs a script in a transaction of `commitDurably`. If the script cannot get a lock soon, this frees the locks that it has taken,
 * pauses, and rejects. The transaction's earlier locks are kept during the pause, so that replicas which queue on one of
 * them do not stall the traffic one straight after another.
 */
export async function runOrGiveWay(sql: ISql, script: string): Promise<void> {
  // In a deadlock, the script must give up before Postgres looks for a victim, which could be a request.
  await sql`
    select set_config('lock_timeout', least(${LOCK_TIMEOUT_MS}, greatest(1, setting::int / 4))::text, true)
    from pg_settings where name = 'deadlock_timeout'`;
  await sql`savepoint before_script`;
  try {
    await sql.unsafe(script);
  } catch (error) {
    // The error has already aborted everything since the savepoint, and that freed the script's locks.
    if (isLockConflict(error)) await sleep(PAUSE_MS);
    throw error;
  }
}
