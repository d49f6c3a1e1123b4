// What every replica does for the database in the background, so that it needs no cron.
import { setTimeout as sleep } from "node:timers/promises";
import type { Pools } from "../store/connection/pools.js";
import { sweepDeletedProjects } from "../store/deleted-projects.js";
import { adoptCounters, closePeriods, prunePeriods } from "../store/limits/periods.js";
import { pruneCounters } from "../store/limits/prune.js";
import { pruneUsage } from "../store/usage/prune.js";
import { foldUsage } from "../store/usage/write.js";
import type { Config } from "./config.js";
import { startPeriodicJob } from "./periodic-job.js";

const POLL_EVERY_MS = 10_000;
const CLOSE_EVERY_MS = 2000;
const PRUNE_EVERY_MS = 600_000;

/** The returned `sweep` starts work on a deleted project's keys at once, without waiting for the timer. */
export function startBackgroundJobs(
  pools: Pools,
  { usageDays, periodDays }: Pick<Config, "usageDays" | "periodDays">,
  stopping: AbortSignal,
  onFault: (error: unknown) => void,
): { sweep(): void } {
  const repeatUntilDone = (step: () => Promise<boolean>, pauseMs: number) => async (): Promise<void> => {
    while (await step()) await sleep(pauseMs, undefined, { signal: stopping });
  };
  // This pace gives each bucket of the log its turn about once a minute.
  const fold = repeatUntilDone(() => foldUsage(pools.background), 1000);
  const prune = repeatUntilDone(() => pruneUsage(pools.background, usageDays), 100);
  let lastMeter: string | undefined;
  const pruneLimits = repeatUntilDone(async () => {
    lastMeter = await pruneCounters(pools.background, usageDays, lastMeter);
    return lastMeter !== undefined;
  }, 1000);
  const close = repeatUntilDone(() => closePeriods(pools.background), 10);
  const pruneOldPeriods = repeatUntilDone(() => prunePeriods(pools.background, periodDays), 100);
  const sweep = (): Promise<void> => sweepDeletedProjects(pools.background, stopping);

  startPeriodicJob(fold, POLL_EVERY_MS, stopping, onFault);
  startPeriodicJob(prune, PRUNE_EVERY_MS, stopping, onFault);
  startPeriodicJob(pruneLimits, PRUNE_EVERY_MS, stopping, onFault);
  adoptCounters(pools.background).catch(onFault);
  startPeriodicJob(close, CLOSE_EVERY_MS, stopping, onFault);
  startPeriodicJob(pruneOldPeriods, PRUNE_EVERY_MS, stopping, onFault);
  return { sweep: startPeriodicJob(sweep, POLL_EVERY_MS, stopping, onFault) };
}
