/** Repeats background work, one run at a time. What it returns runs it now, or again as soon as the current run ends. */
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
