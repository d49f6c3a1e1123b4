// What every replica does for the audit log in the background.
import { createSealer } from "../audit/sealer.js";
import type { WebhookHost } from "../audit/streams/hosts.js";
import { createScheduler } from "../audit/streams/scheduler.js";
import { pruneNotices, recordDueNotices } from "../store/audit/notices.js";
import { oldestWaitingSeconds } from "../store/audit/queue.js";
import { countFailingStreams } from "../store/audit/stream-claims.js";
import type { Pools } from "../store/connection/pools.js";
import type { Metrics } from "./metrics.js";
import type { Observer } from "./observer.js";
import { startPeriodicJob } from "./periodic-job.js";

const SEAL_EVERY_MS = 1000;
const NOTICE_EVERY_MS = 1000;
const PRUNE_EVERY_MS = 600_000;
const DELIVER_EVERY_MS = 1000;
const MEASURE_EVERY_MS = 5000;

/** The returned `seal` starts sealing at once, without waiting for the timer. */
export function startAuditJobs(
  pools: Pools,
  hosts: WebhookHost[],
  stopping: AbortSignal,
  observer: Observer,
  metrics: Metrics | undefined,
): { seal(): void } {
  const every = (ms: number, work: () => Promise<void>): (() => void) =>
    startPeriodicJob(work, ms, stopping, observer.databaseFailed);

  if (metrics) {
    every(MEASURE_EVERY_MS, async () => {
      metrics.auditMeasured(await oldestWaitingSeconds(pools.audit), await countFailingStreams(pools.audit));
    });
  }

  const deliver: () => void = every(
    DELIVER_EVERY_MS,
    createScheduler(pools, { hosts, observer, stopping }, () => deliver()),
  );

  every(NOTICE_EVERY_MS, async () => {
    while (!stopping.aborted && (await recordDueNotices(pools.audit)));
  });
  every(PRUNE_EVERY_MS, async () => {
    while (!stopping.aborted && (await pruneNotices(pools.audit)));
  });

  const sealRound = createSealer(observer.treeDamaged);
  const seal = every(SEAL_EVERY_MS, async () => {
    while (!stopping.aborted && (await sealRound(pools.audit)));
  });
  return { seal };
}
