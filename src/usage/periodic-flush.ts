const FLUSH_EVERY_MS = 1000;

/**
 * Calls `flush` once a second, unless the previous call is still running. Returns a function that stops the calls and
 * waits for the one in progress.
 */
export function startPeriodicFlush(flush: () => Promise<void>, onFault: (error: unknown) => void): () => Promise<void> {
  let flushing: Promise<void> | undefined;
  const timer = setInterval(() => {
    flushing ??= flush()
      .catch(onFault)
      .finally(() => {
        flushing = undefined;
      });
  }, FLUSH_EVERY_MS);

  return async () => {
    clearInterval(timer);
    await flushing;
  };
}
