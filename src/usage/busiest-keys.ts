// Chooses the connection for a report of the busiest keys, so that a large project's reports never delay a small one's.
import { unavailable } from "../keys/failure.js";
import type { Pools } from "../store/connection/pools.js";
import { withSlowQueryRetry } from "../store/slow-query-retry.js";
import { ALL_BUCKETS } from "../store/usage/log.js";
import { type KeyCounts, readBusiest, readKeyBuckets } from "../store/usage/read.js";

/** A project with more keys than this is expected to be slow, and goes straight to the connection for reports. */
const MANY_KEYS = 10_000;
const MAX_WAIT_MS = 25_000;

/** The end of each project's queue, for the projects that have a report under way. */
const lastInQueue = new Map<string, Promise<unknown>>();

/**
 * Runs a project's reports one at a time, so that it never takes more than one connection or one place in a pool's
 * queue.
 */
function serializeByProject<T>(projectId: string, report: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + MAX_WAIT_MS;
  const result = Promise.resolve(lastInQueue.get(projectId)).then(() => {
    if (performance.now() > deadline) throw unavailable(new Error("the project's earlier reports took too long"));
    return report();
  });
  const leave = (): void => {
    if (lastInQueue.get(projectId) === ended) lastInQueue.delete(projectId);
  };
  const ended = result.then(leave, leave);
  lastInQueue.set(projectId, ended);
  return result;
}

export function busiestKeys(pools: Pools, projectId: string, days: number[], limit?: number): Promise<KeyCounts[]> {
  return serializeByProject(projectId, async () => {
    const buckets = await readKeyBuckets(pools.management, projectId, MANY_KEYS);
    if (!buckets) return readBusiest(pools.reports, { projectId, buckets: ALL_BUCKETS }, days, limit);
    return withSlowQueryRetry(pools, (sql) => readBusiest(sql, { projectId, buckets }, days, limit));
  });
}
