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
