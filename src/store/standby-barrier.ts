import type { Sql } from "postgres";
import { commitDurably } from "./connection/commit.js";

const barriers = new WeakMap<Sql, { last: Promise<unknown>; queued?: Promise<unknown> }>();

/**
 * A row lock is the least that gives a commit something to replicate. The log is in order, so all before it follows.
 * The row is one that nobody changes, so this never waits for a tenant.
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
 * Resolves once the synchronous standbys have every commit that can be seen now. Callers share one transaction at a
 * time, so that a flood of refused calls cannot take the pool.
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
