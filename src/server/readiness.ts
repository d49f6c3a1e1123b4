import { setTimeout as sleep } from "node:timers/promises";

const PROBE_EVERY_MS = 1000;

/**
 * Probes until `stopping`, whether or not anybody polls /ready. It reports each result to `observe`, and calls
 * `onUnready` after each probe that fails. That is at most once a second, which bounds how often callers reconnect when
 * no replica is ready.
 */
export async function watchReadiness(
  ready: () => Promise<boolean>,
  onUnready: () => void,
  stopping: AbortSignal,
  observe?: (isReady: boolean) => void,
): Promise<void> {
  stopping.addEventListener("abort", () => observe?.(false));
  while (!stopping.aborted) {
    const pause = sleep(PROBE_EVERY_MS);
    const isReady = await ready();
    observe?.(isReady && !stopping.aborted);
    if (!isReady) onUnready();
    await pause;
  }
}
