// Maintains `last_refused_at`. So that its timing reveals nothing, a lookup does not distinguish a key that has stopped
// working from one that never existed. Every refused key is therefore noted in the same way, and matched against the
// stored keys in the background.

import { setTimeout as sleep } from "node:timers/promises";
import type { Pools } from "../store/connection/pools.js";
import { findDigests, recordRefusals } from "../store/refusals.js";
import { startPeriodicFlush } from "../usage/periodic-flush.js";

const BATCH_SIZE = 2000;
/**
 * With this pause between batches, even a flood of bad keys makes Postgres match at most about 25,000 keys a second.
 */
const PAUSE_MS = 70;
/** While this many batches wait, which is about 8 MB, further refusals are not noted. */
const MAX_BATCHES = 25;

interface Batch {
  prefixes: string[];
  /** The time of each digest's latest refusal. A key that is tried repeatedly has only one entry in a batch. */
  times: Map<string, number>;
}

export interface Refusals {
  note(digest: string, prefix: string): void;
  /** Writes what is still in memory. */
  close(): Promise<void>;
}

const emptyBatch = (): Batch => ({ prefixes: [], times: new Map() });

export function createRefusals(pools: Pick<Pools, "audit">, onFault: (error: unknown) => void): Refusals {
  const waiting: Batch[] = [];
  let open = emptyBatch();
  let isClosing = false;

  function closeBatch(): void {
    if (open.times.size > 0) waiting.push(open);
    open = emptyBatch();
  }

  async function write({ prefixes, times }: Batch): Promise<void> {
    const refusals = (await findDigests(pools.audit, prefixes)).flatMap(({ id, digest }) => {
      const refusedAt = times.get(digest);
      return refusedAt === undefined ? [] : [{ keyId: id, refusedAt }];
    });
    if (refusals.length > 0) await recordRefusals(pools.audit, refusals);
  }

  /** A batch that fails stays at the front of the queue for the next flush. */
  async function flush(): Promise<void> {
    if (waiting.length < MAX_BATCHES || isClosing) closeBatch();
    for (let batch = waiting[0]; batch; batch = waiting[0]) {
      await write(batch);
      waiting.shift();
      if (waiting.length > 0 && !isClosing) await sleep(PAUSE_MS);
    }
  }

  const stopFlushing = startPeriodicFlush(flush, onFault);

  return {
    note(digest, prefix) {
      if (waiting.length >= MAX_BATCHES) return;
      open.times.set(digest, performance.now());
      if (open.times.size > open.prefixes.length) open.prefixes.push(prefix);
      if (open.times.size === BATCH_SIZE) closeBatch();
    },
    async close() {
      isClosing = true;
      await stopFlushing();
      await flush().catch(onFault);
    },
  };
}
