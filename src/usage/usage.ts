// Counts usage in memory and writes it once a second in the background, so that no request waits for the write.

import { randomUUID } from "node:crypto";
import type { ISql } from "postgres";
import type { LiveKey } from "../keys/key.js";
import { fromMillis, type Micros } from "../keys/time.js";
import { type Counts, startOf } from "../keys/usage.js";
import type { Pools } from "../store/connection/pools.js";
import { readLastUses } from "../store/usage/last-use.js";
import { type Entry, WHOLE_PROJECT } from "../store/usage/log.js";
import { writeUsage } from "../store/usage/write.js";
import { startPeriodicFlush } from "./periodic-flush.js";

/** While writes to Postgres fail, at most this many entries stay in memory. The usage of any further keys is lost. */
const MAX_UNWRITTEN = 200_000;

type Owner = Pick<LiveKey, "id" | "projectId">;

/** The counts for one write. A closed batch never changes, so retrying its write sends the same data. */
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
  /** Records that the key was used now, and returns its counts. The caller must add to them before any await. */
  note(key: Owner): Counts;
  /** Like `note`, but leaves the time of the last use unchanged. */
  countsOf(key: Owner): Counts;
  /** When each key was last used, including uses that are not written yet. Keys that were never used are left out. */
  lastUses(sql: ISql, keyIds: string[]): Promise<Map<string, Micros>>;
  /** Writes the counts that are still in memory. */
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

  /**
   * Writes the batches in order, and stops at the first failure. The open batch stays open until all earlier ones are
   * written.
   */
  async function flush(): Promise<void> {
    if (closed.length === 0) closeBatch(open.hour);
    for (let batch = closed[0]; batch; batch = closed[0]) {
      const entries = withProjectTotals([...batch.byKey.values()]);
      await writeUsage(pools.background, { writer, sequence: batch.sequence, hour: batch.hour, entries });
      closed.shift();
      unwritten -= batch.byKey.size;
    }
  }

  const stopFlushing = startPeriodicFlush(flush, observer.databaseFailed);

  return {
    note(key) {
      const now = Date.now();
      const entry = entryOf(key, now);
      // `| 0` makes it a small integer, which V8 stores without allocating.
      entry.usedAt = (now - open.hour) | 0;
      return entry;
    },
    countsOf: (key) => entryOf(key, Date.now()),
    async lastUses(sql, keyIds) {
      // Collect the batches before the query, because the query may miss a batch that is written while it runs.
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
      await stopFlushing();
      closeBatch(open.hour);
      await flush().catch(observer.databaseFailed);
    },
  };
}
