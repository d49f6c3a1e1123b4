let ending: Promise<void> | undefined;

/**
 * Resolves once this turn of the event loop has read all the requests that were waiting. Writing their responses
 * together is much cheaper than writing each one between reads, where every write has to wake its receiver. A single
 * request is not delayed.
 */
export function endOfTurn(): Promise<void> {
  ending ??= new Promise((resolve) =>
    setImmediate(() => {
      ending = undefined;
      resolve();
    }),
  );
  return ending;
}

/** Like `Promise.all`, but returns the array itself if it contains no promise, which saves a promise for each item. */
export function whenAll<T>(items: (T | Promise<T>)[]): T[] | Promise<T[]> {
  return items.some((item) => item instanceof Promise) ? Promise.all(items) : (items as T[]);
}
