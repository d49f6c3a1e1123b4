// The client's cache. An answer stays in it for minutes, while renewals extend its lease.
import { createLeaseCache, type LeaseCache } from "../lease/cache.js";
import type { Lease } from "../lease/lease.js";
import type { StampedIdentity } from "./identity.js";
import { type HeldStamp, leaseEnd, type Renewal } from "./renewal.js";

/** An answer is cached for a random time between these, so that a fleet's answers do not all expire at once. */
const MIN_AGE_MS = 480_000;
const MAX_AGE_MS = 590_000;
const SWEEP_EVERY_MS = 10_000;
/** A full cache evicts answers that have been unused for this long. */
const IDLE_MS = 60_000;
/** Answers that cannot be renewed last for only one lease, so few of them are useful at any time. */
const MAX_SINGLE_LEASES = 10_000;

interface Entry extends Lease<StampedIdentity> {
  stamp: HeldStamp;
  cachedUntil: number;
  usedAt: number;
}

/** A full cache does not evict an answer in use for a new one. Otherwise keys used in rotation would always miss. */
export function createAnswerCache(capacity: number, renewal: Pick<Renewal, "hold">): LeaseCache<StampedIdentity> {
  const entries = new Map<string, Entry>();
  const singleLeases = createLeaseCache<StampedIdentity>(Math.min(capacity, MAX_SINGLE_LEASES));
  let weight = 0;
  let sweepAt = 0;

  function remove(id: string): void {
    weight -= entries.get(id)?.value.weight ?? 0;
    entries.delete(id);
  }

  function sweep(now: number, isFull: boolean): void {
    sweepAt = now + SWEEP_EVERY_MS;
    for (const [id, { cachedUntil, stamp, usedAt }] of entries) {
      if (now >= cachedUntil || stamp.isStale || (isFull && now >= usedAt + IDLE_MS)) remove(id);
    }
  }

  return {
    get(id, now) {
      const entry = entries.get(id);
      if (!entry) return singleLeases.get(id, now);
      entry.usedAt = now;
      const end = now < entry.cachedUntil ? leaseEnd(entry.stamp, entry.value.expiresAtMs) : -Infinity;
      entry.isRenewed = now < end;
      if (end > entry.until) entry.until = end;
      return now < entry.until ? entry : undefined;
    },

    set(id, lease, now) {
      const { value, until } = lease;
      remove(id);
      if (now >= sweepAt) sweep(now, weight + value.weight > capacity);
      const stamp = weight + value.weight <= capacity && renewal.hold(value.stamp, now);
      if (!stamp) return now < until ? singleLeases.set(id, lease, now) : singleLeases.delete(id);
      singleLeases.delete(id);
      const cachedUntil = until + MIN_AGE_MS + Math.random() * (MAX_AGE_MS - MIN_AGE_MS);
      entries.set(id, { value, until, isRenewed: false, stamp, cachedUntil, usedAt: now });
      weight += value.weight;
    },

    delete(id) {
      remove(id);
      singleLeases.delete(id);
    },
  };
}
