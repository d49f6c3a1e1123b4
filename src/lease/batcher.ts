import { type Failure, unavailable } from "../keys/failure.js";
import { MAX_BATCH } from "./lease.js";

export interface BatcherOptions<Item, Result> {
  /** Returns one result for each item, in order. `sentAt` is the time just before this call. */
  run(items: Item[], sentAt: number): Promise<Result[]>;
  maxInFlight: number;
  /** A batch that has been queued this long is sent even if that exceeds `maxInFlight`. By default it keeps waiting. */
  maxQueueMs?: number;
  /** A batch fails as unavailable if it has no results this long after its first item was added. */
  deadlineMs: number;
}

export interface Batch<Item, Result> {
  items: Item[];
  /** Infinity while it is queued. */
  sentAt: number;
  /** Never rejects. */
  results: Promise<Result[] | Failure>;
  settle(results: Result[] | Failure): void;
}

/** Where to find an item's result: its batch, and its index in that batch. */
export interface BatchPosition<Item, Result> {
  batch: Batch<Item, Result>;
  index: number;
}

/**
 * Batches the items that arrive in one turn of the event loop, or while `maxInFlight` batches are already running. It
 * adds no delay to collect more items, so a single item is sent at once.
 */
export function createBatcher<Item, Result>({
  run,
  maxInFlight,
  maxQueueMs,
  deadlineMs,
}: BatcherOptions<Item, Result>): (item: Item) => BatchPosition<Item, Result> {
  let queue: Batch<Item, Result>[] = [];
  let inFlight = 0;

  function open(): Batch<Item, Result> {
    let resolve: (results: Result[] | Failure) => void;
    const deadline = setTimeout(() => {
      queue = queue.filter((queued) => queued !== batch);
      resolve(unavailable(new Error(`no answer within ${deadlineMs} ms`)));
    }, deadlineMs);
    const overdue = maxQueueMs && setTimeout(() => queue.includes(batch) && sendNext(Infinity), maxQueueMs);
    const batch: Batch<Item, Result> = {
      items: [],
      sentAt: Infinity,
      results: new Promise((done) => {
        resolve = done;
      }),
      settle(results) {
        clearTimeout(deadline);
        clearTimeout(overdue);
        resolve(results);
      },
    };
    queue.push(batch);
    setImmediate(sendNext);
    return batch;
  }

  async function sendNext(slots: number = maxInFlight): Promise<void> {
    const batch = inFlight < slots ? queue.shift() : undefined;
    if (!batch) return;
    inFlight++;
    batch.sentAt = performance.now();
    batch.settle(await run(batch.items, batch.sentAt).catch(unavailable));
    inFlight--;
    setImmediate(sendNext);
  }

  return (item) => {
    const last = queue.at(-1);
    const batch = last && last.items.length < MAX_BATCH ? last : open();
    return { batch, index: batch.items.push(item) - 1 };
  };
}
