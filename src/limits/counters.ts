// The counters that this replica has used recently, with one object for each row in Postgres. A meter owns counters,
// and is either a project or a key together with the keys that replaced it by rotation.
import type { LiveKey } from "../keys/key.js";
import type { Per } from "../keys/limits.js";
import { Counter } from "./counter.js";

/** Up to this many meters stay in memory even when idle, because that is cheaper than creating their counters again. */
const MAX_IDLE_METERS = 20_000;
const FORGET_AFTER_MS = 2000;

/** One of the limits that a request is under. Keys that share a counter can have different amounts. */
export interface AppliedLimit {
  counter: Counter;
  amount: number;
  /** Whether it is the project's limit, not the key's own. */
  project: boolean;
}

export interface Counters {
  /**
   * The key's limits, then its project's. Call it again after any await, because idle counters may have been dropped.
   */
  limitsOf(key: LiveKey, now: number): AppliedLimit[];
  /**
   * Drops idle counters. Never call this during a call to Postgres, or a counter in that call could get a second
   * object.
   */
  forgetIdle(now: number): void;
}

export function createCounters(): Counters {
  const byMeter = new Map<string, Counter[]>();
  let forgotAt = 0;

  function find(meterId: string, per: Per, now: number): Counter {
    const known = byMeter.get(meterId);
    for (const counter of known ?? []) if (counter.per === per) return counter;
    const added = new Counter(meterId, per, now);
    byMeter.set(meterId, known ? [...known, added] : [added]);
    return added;
  }

  return {
    limitsOf({ id, meterId, limits, projectId, projectLimits }, now) {
      const all = limits.map(({ amount, per }) => ({ counter: find(meterId ?? id, per, now), amount, project: false }));
      for (const { amount, per } of projectLimits)
        all.push({ counter: find(projectId, per, now), amount, project: true });
      return all;
    },
    forgetIdle(now) {
      if (byMeter.size <= MAX_IDLE_METERS || now < forgotAt + FORGET_AFTER_MS) return;
      forgotAt = now;
      const isIdle = (counter: Counter): boolean => now > counter.updatedAt + FORGET_AFTER_MS && !counter.isHolding();
      for (const [meterId, counters] of byMeter) if (counters.every(isIdle)) byMeter.delete(meterId);
    },
  };
}
