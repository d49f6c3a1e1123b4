import pLimit, { type LimitFunction } from "p-limit";
import { unavailable } from "../../keys/failure.js";

/** This bounds the memory that a flood can take. */
export const MAX_WAITING = 1000;

/** A first-in, first-out queue. It exists for as long as any work is in it. */
export interface Queue {
  name: string;
  /** How much of its work can run at once. */
  concurrency: number;
}

export interface Queues {
  /**
   * Waits for a place in each of the queues in order, and keeps those places until `work` ends. It rejects with
   * `unavailable`, and does not run `work`, if a queue is full or a place comes too late.
   */
  run<T>(queues: Queue[], work: () => Promise<T>): Promise<T>;
  /** Work that is waiting now gets `unavailable` when its place comes. */
  refuseWaiting(cause: unknown): void;
}

export function createQueues(maxWaitMs: number): Queues {
  const byName = new Map<string, { limit: LimitFunction; size: number }>();
  let lastRefusal: { cause: unknown } | undefined;

  async function inQueue<T>({ name, concurrency }: Queue, work: () => Promise<T>): Promise<T> {
    const queue = byName.get(name) ?? { limit: pLimit(concurrency), size: 0 };
    if (queue.size >= concurrency + MAX_WAITING) throw unavailable(new Error("too many calls are waiting"));
    byName.set(name, queue);
    queue.size++;
    try {
      return await queue.limit(work);
    } finally {
      if (--queue.size === 0) byName.delete(name);
    }
  }

  function run<T>(queues: Queue[], work: () => Promise<T>): Promise<T> {
    const deadline = performance.now() + maxWaitMs;
    const refusalBefore = lastRefusal;
    function enter([queue, ...later]: Queue[]): Promise<T> {
      if (!queue) return work();
      return inQueue(queue, () => {
        if (lastRefusal !== refusalBefore) throw unavailable(lastRefusal?.cause);
        if (performance.now() > deadline) throw unavailable(new Error("the calls ahead of this one took too long"));
        return enter(later);
      });
    }
    return enter(queues);
  }

  return {
    run,
    refuseWaiting(cause) {
      lastRefusal = { cause };
    },
  };
}
