// Chooses the connection for a report of the busiest keys, so that a large project's reports never delay a small one's.
import { createQueues } from "../store/connection/queues.js";
import { type Reader, withSlowQueryRetry } from "../store/reader.js";
import { ALL_BUCKETS } from "../store/usage/log.js";
import { type KeyCounts, readBusiest, readKeyBuckets } from "../store/usage/read.js";

/** A project with more keys than this is expected to be slow, and goes straight to the connection for reports. */
const MANY_KEYS = 10_000;
const MAX_WAIT_MS = 25_000;

const queues = createQueues(MAX_WAIT_MS);

/**
 * Runs a project's reports one at a time, so that it never takes more than one connection or one place in a pool's
 * queue.
 */
export function busiestKeys(reader: Reader, projectId: string, days: number[], limit?: number): Promise<KeyCounts[]> {
  return queues.run([{ name: projectId, concurrency: 1 }], async () => {
    const buckets = await reader.query((sql) => readKeyBuckets(sql, projectId, MANY_KEYS));
    if (!buckets) return reader.report((sql) => readBusiest(sql, { projectId, buckets: ALL_BUCKETS }, days, limit));
    return withSlowQueryRetry(reader, (sql) => readBusiest(sql, { projectId, buckets }, days, limit));
  });
}
