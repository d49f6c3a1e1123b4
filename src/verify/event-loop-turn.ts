let ending: Promise<void> | undefined;

/**
 * Resolves when this turn of the event loop has read all the requests that were waiting. Answers written together
 * cost far less than answers written between reads, each of which has to wake its receiver. A lone request waits for
 * nothing.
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

/** Only a batch that has something to wait for pays for a promise each. */
export function whenAll<T>(items: (T | Promise<T>)[]): T[] | Promise<T[]> {
  return items.some((item) => item instanceof Promise) ? Promise.all(items) : (items as T[]);
}
