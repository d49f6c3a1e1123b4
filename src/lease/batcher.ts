import { type Failure, unavailable } from "../keys/failure.js";
import { MAX_BATCH } from "./lease.js";

export interface BatcherOptions<Item, Result> {
  /** Gives one result for each item, in order. `sentAt` is read before it is called. */
  run(items: Item[], sentAt: number): Promise<Result[]>;
  maxInFlight: number;
  /** A batch that has waited this long for a slot goes without one. By default it goes on waiting. */
  maxQueueMs?: number;
  /** A batch that has no results this long after its first item came is answered as unavailable. */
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

/** An item's place in a batch. */
export interface Ticket<Item, Result> {
  batch: Batch<Item, Result>;
  index: number;
}

/**
 * Sends together the items that come in one turn of the event loop, or while all slots are taken. There is no
 * batching delay, so a lone item waits for nothing.
 */
export function createBatcher<Item, Result>({
  run,
  maxInFlight,
  maxQueueMs,
  deadlineMs,
}: BatcherOptions<Item, Result>): (item: Item) => Ticket<Item, Result> {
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
