import { fromMillis, type Micros } from "../keys/time.js";
import type { Pools } from "../store/connection/pools.js";
import type { StoredKey } from "../store/keys.js";
import { recordUsage } from "../store/usage.js";

const FLUSH_EVERY_MS = 1000;
const ROWS_PER_WRITE = 2000;
/** While Postgres takes no writes, uses of further keys go unrecorded rather than fill memory. */
const MAX_UNWRITTEN = 200_000;

/** Keeps `last_used_at` off the request path: uses are noted in memory and written behind. */
export interface Usage {
  note(keyId: string): void;
  /** Call before reading keys. It gives their last use, counting the uses that the read may not find written. */
  view(): (key: StoredKey) => Micros | null;
  /** Writes what is left. */
  close(): Promise<void>;
}

export function createUsage(pools: Pools, onFault: (error: unknown) => void): Usage {
  // These maps are replaced, never emptied, so that a view outlives a flush.
  let noted = new Map<string, number>();
  let writing = new Map<string, number>();
  let flushing: Promise<void> | undefined;

  async function flush(): Promise<void> {
    writing = noted;
    noted = new Map();
    const uses = [...writing];
    let written = 0;
    try {
      for (; written < uses.length; written += ROWS_PER_WRITE) {
        const rows = uses.slice(written, written + ROWS_PER_WRITE);
        await recordUsage(
          pools.background,
          rows.map(([id]) => id),
          rows.map(([, ms]) => fromMillis(ms)),
        );
      }
    } catch (error) {
      onFault(error);
      for (const [id, ms] of uses.slice(written)) note(id, ms);
    }
    writing = new Map();
  }

  function note(keyId: string, ms: number = Date.now()): void {
    const known = noted.get(keyId);
    if (known === undefined ? noted.size < MAX_UNWRITTEN : known < ms) noted.set(keyId, ms);
  }

  const timer = setInterval(() => {
    flushing ??= flush().finally(() => {
      flushing = undefined;
    });
  }, FLUSH_EVERY_MS);

  return {
    note,
    view() {
      const unwritten = [noted, writing];
      return ({ id, lastUsedAt }) => {
        const latest = fromMillis(Math.max(...unwritten.map((uses) => uses.get(id) ?? 0)));
        return latest > (lastUsedAt ?? 0n) ? latest : lastUsedAt;
      };
    },
    async close() {
      clearInterval(timer);
      await flushing;
      await flush();
    },
  };
}
