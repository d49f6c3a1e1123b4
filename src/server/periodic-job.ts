/**
 * Repeats background work, one run at a time. The returned function starts a run now, or as soon as the current one
 * ends.
 */
export function startPeriodicJob(
  work: () => Promise<void>,
  everyMs: number,
  stopping: AbortSignal,
  onFault: (error: unknown) => void,
): () => void {
  let running = false;
  let wanted = false;

  async function wake(): Promise<void> {
    wanted = true;
    if (running) return;
    running = true;
    while (wanted && !stopping.aborted) {
      wanted = false;
      await work().catch((error: unknown) => stopping.aborted || onFault(error));
    }
    running = false;
  }

  setInterval(wake, everyMs).unref();
  void wake();
  return wake;
}
