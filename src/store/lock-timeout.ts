// While a statement waits for a table's lock, every later query of that table waits behind it. A migration therefore
// waits only briefly for each lock, and tries again later.
import { setTimeout as sleep } from "node:timers/promises";
import type { ISql } from "postgres";

/**
 * A script keeps its earlier locks while it waits for the next. Ten waits in a row still fit within a lookup's
 * deadline.
 */
const LOCK_TIMEOUT_MS = 100;
const PAUSE_MS = 1000;

const LOCK_NOT_AVAILABLE = "55P03";
const DEADLOCK_DETECTED = "40P01";

export function isLockConflict(error: unknown): boolean {
  const { code } = error as { code?: string };
  return code === LOCK_NOT_AVAILABLE || code === DEADLOCK_DETECTED;
}

/**
 * Runs a script inside a transaction that `commitDurably` opened. If the script cannot get a lock quickly, this frees
 * the script's locks, pauses, and rejects. Locks that the transaction took before the script stay held during the
 * pause, so that other replicas which are waiting for them do not stall traffic immediately afterwards.
 */
export async function runWithLockTimeout(sql: ISql, script: string): Promise<void> {
  // In a deadlock, the script must time out before Postgres picks a transaction to abort, which could be a request's.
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
