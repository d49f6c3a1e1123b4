import type { Sql } from "postgres";
import { commitDurably } from "./connection/commit.js";

const barriers = new WeakMap<Sql, { last: Promise<unknown>; queued?: Promise<unknown> }>();

/**
 * Commits a transaction that has to wait for the synchronous standbys. Locking a row is the smallest write that gets
 * replicated, and the WAL is replicated in order, so all earlier commits arrive first. Nothing ever changes this row,
 * so the lock never waits for another call.
 */
function barrier(pool: Sql): Promise<unknown> {
  return commitDurably(
    pool,
    (sql) => sql`
      select from strathon_auth.migrations
      where level = 1 and current_setting('synchronous_standby_names') <> '' for key share`,
  );
}

/**
 * Resolves once the synchronous standbys have every commit that is visible now. Callers share one transaction at a
 * time, so that a flood of refused calls cannot use up the pool.
 */
export async function confirmEarlierCommits(pool: Sql): Promise<void> {
  const state = barriers.get(pool) ?? { last: Promise.resolve() };
  barriers.set(pool, state);
  const start = (): Promise<unknown> => {
    state.queued = undefined;
    state.last = barrier(pool);
    return state.last;
  };
  state.queued ??= state.last.then(start, start);
  await state.queued;
}
