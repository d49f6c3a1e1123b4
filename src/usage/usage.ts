// Keeps usage off the request path: it is counted in memory, and written behind once a second.
import { randomUUID } from "node:crypto";
import type { ISql } from "postgres";
import type { LiveKey } from "../keys/key.js";
import { fromMillis, type Micros } from "../keys/time.js";
import { type Counts, startOf } from "../keys/usage.js";
import type { Pools } from "../store/connection/pools.js";
import { readLastUses } from "../store/usage/last-use.js";
import { type Entry, WHOLE_PROJECT } from "../store/usage/log.js";
import { writeUsage } from "../store/usage/write.js";

const FLUSH_EVERY_MS = 1000;
/** While Postgres takes no writes, uses of further keys go unrecorded rather than fill memory. */
const MAX_UNWRITTEN = 200_000;

type Owner = Pick<LiveKey, "id" | "projectId">;

/** What is counted for one write. Once it is closed it never changes, so that a repeat of the write is the same. */
interface Batch {
  sequence: number;
  hour: number;
  byKey: Map<string, Entry>;
}

export interface UsageObserver {
  usageLost(): void;
  databaseFailed(error: unknown): void;
}

export interface Usage {
  /** Notes that the key was used now, and gives its counts, to be added to at once. */
  note(key: Owner): Counts;
  /** The same, for uses at some earlier time. */
  countsOf(key: Owner): Counts;
  /** The last use of those of the keys that have one, also if it is not yet written. */
  lastUses(sql: ISql, keyIds: string[]): Promise<Map<string, Micros>>;
  /** Writes what is left. */
  close(): Promise<void>;
}

function newEntry(projectId: string, keyId: string): Entry {
  return { projectId, keyId, usedAt: -1, accepted: 0, forbidden: 0, limited: 0, cost: 0 };
}

function withProjectTotals(entries: Entry[]): Entry[] {
  const totals = new Map<string, Entry>();
  for (const { projectId, accepted, forbidden, limited, cost } of entries) {
    const total = totals.get(projectId) ?? newEntry(projectId, WHOLE_PROJECT);
    totals.set(projectId, total);
    total.accepted += accepted;
    total.forbidden += forbidden;
    total.limited += limited;
    total.cost += cost;
  }
  return entries.concat([...totals.values()]);
}

export function createUsage(pools: Pools, observer: UsageObserver): Usage {
  const writer = randomUUID();
  const closed: Batch[] = [];
  let open: Batch = { sequence: 1, hour: 0, byKey: new Map() };
  let unwritten = 0;
  let flushing: Promise<void> | undefined;

  function closeBatch(nextHour: number): void {
    if (open.byKey.size > 0) closed.push(open);
    open = { sequence: open.sequence + 1, hour: nextHour, byKey: new Map() };
  }

  function entryOf({ id, projectId }: Owner, now: number): Entry {
    const hour = startOf("hour", now);
    if (hour !== open.hour) closeBatch(hour);
    const known = open.byKey.get(id);
    if (known) return known;
    const entry = newEntry(projectId, id);
    if (unwritten < MAX_UNWRITTEN) {
      open.byKey.set(id, entry);
      unwritten++;
    } else {
      observer.usageLost();
    }
    return entry;
  }

  /** In order, and stops at the first failure. The open batch goes on gathering until those before it are through. */
  async function flush(): Promise<void> {
    if (closed.length === 0) closeBatch(open.hour);
    for (let batch = closed[0]; batch; batch = closed[0]) {
      const entries = withProjectTotals([...batch.byKey.values()]);
      await writeUsage(pools.background, { writer, sequence: batch.sequence, hour: batch.hour, entries });
      closed.shift();
      unwritten -= batch.byKey.size;
    }
  }

  const timer = setInterval(() => {
    flushing ??= flush()
      .catch(observer.databaseFailed)
      .finally(() => {
        flushing = undefined;
      });
  }, FLUSH_EVERY_MS);

  return {
    note(key) {
      const now = Date.now();
      const entry = entryOf(key, now);
      // As a small integer, it takes no memory of its own.
      entry.usedAt = (now - open.hour) | 0;
      return entry;
    },
    countsOf: (key) => entryOf(key, Date.now()),
    async lastUses(sql, keyIds) {
      // Taken first, since the read may miss a batch that is written meanwhile.
      const batches = [...closed, open];
      const times = await readLastUses(sql, keyIds);
      for (const { hour, byKey } of batches) {
        for (const id of keyIds) {
          const usedAt = byKey.get(id)?.usedAt ?? -1;
          if (usedAt >= 0 && fromMillis(hour + usedAt) > (times.get(id) ?? 0n))
            times.set(id, fromMillis(hour + usedAt));
        }
      }
      return times;
    },
    async close() {
      clearInterval(timer);
      await flushing;
      closeBatch(open.hour);
      await flush().catch(observer.databaseFailed);
    },
  };
}
