// Keeps `last_refused_at`. A lookup cannot tell an ended key from one that never existed, so that its timing gives
// nothing away. Every refused key is therefore noted alike, and matched with the stored keys in the background.
import { setTimeout as sleep } from "node:timers/promises";
import type { Pools } from "../store/connection/pools.js";
import { findDigests, recordRefusals } from "../store/refusals.js";

const FLUSH_EVERY_MS = 1000;
const BATCH_SIZE = 2000;
/** With this pause between batches, a flood makes Postgres match about 25,000 keys a second at most. */
const PAUSE_MS = 70;
/** While this many batches wait, which is about 8 MB, further refusals are not noted. */
const MAX_BATCHES = 25;

interface Batch {
  prefixes: string[];
  /** The latest refusal of each digest. A key that is tried again and again takes one place in a batch. */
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
  let flushing: Promise<void> | undefined;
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

  /** A batch that fails stays first in line for the next flush. */
  async function flush(): Promise<void> {
    if (waiting.length < MAX_BATCHES || isClosing) closeBatch();
    for (let batch = waiting[0]; batch; batch = waiting[0]) {
      await write(batch);
      waiting.shift();
      if (waiting.length > 0 && !isClosing) await sleep(PAUSE_MS);
    }
  }

  const timer = setInterval(() => {
    flushing ??= flush()
      .catch(onFault)
      .finally(() => {
        flushing = undefined;
      });
  }, FLUSH_EVERY_MS);

  return {
    note(digest, prefix) {
      if (waiting.length >= MAX_BATCHES) return;
      open.times.set(digest, performance.now());
      if (open.times.size > open.prefixes.length) open.prefixes.push(prefix);
      if (open.times.size === BATCH_SIZE) closeBatch();
    },
    async close() {
      isClosing = true;
      clearInterval(timer);
      await flushing;
      await flush().catch(onFault);
    },
  };
}
