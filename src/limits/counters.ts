// The counters that a replica has used lately. There is one object for each row in Postgres.
import type { LiveKey } from "../keys/key.js";
import type { Per } from "../keys/limits.js";
import { Counter } from "./counter.js";

/** Up to this many meters stay in memory however idle they are, which is cheaper than making their counters anew. */
const METERS_KEPT = 20_000;
const FORGET_AFTER_MS = 2000;

/** One of the limits that a request is under. Keys that share a counter can have different amounts. */
export interface AppliedLimit {
  counter: Counter;
  amount: number;
  /** Whether it is the project's limit, not the key's own. */
  project: boolean;
}

export interface Counters {
  /** The key's limits, then its project's. Ask again after any wait, because an idle counter is forgotten. */
  limitsOf(key: LiveKey, now: number): AppliedLimit[];
  /** Never call this while Postgres is deciding. A counter in that call could come to exist twice. */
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
      if (byMeter.size <= METERS_KEPT || now < forgotAt + FORGET_AFTER_MS) return;
      forgotAt = now;
      const isIdle = (counter: Counter): boolean => now > counter.updatedAt + FORGET_AFTER_MS && !counter.isHolding();
      for (const [meterId, counters] of byMeter) if (counters.every(isIdle)) byMeter.delete(meterId);
    },
  };
}
