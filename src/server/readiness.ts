import { setTimeout as sleep } from "node:timers/promises";

const PROBE_EVERY_MS = 1000;

/**
 * Probes until `stopping`, whether or not anybody polls /ready, and calls `onUnready` after each probe that fails.
 * That is at most once a second, which bounds how often callers reconnect when no replica is ready.
 */
export async function watchReadiness(
  ready: () => Promise<boolean>,
  onUnready: () => void,
  stopping: AbortSignal,
): Promise<void> {
  while (!stopping.aborted) {
    const pause = sleep(PROBE_EVERY_MS);
    if (!(await ready())) onUnready();
    await pause;
  }
}
