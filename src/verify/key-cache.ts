// The service's cache of keys. An entry stays for minutes, but is used only while renewal.ts keeps extending its lease.
import type { LeaseCache } from "../lease/cache.js";
import { createFairCache, type Entry, type Eviction } from "./fair-cache.js";
import type { Renewal } from "./renewal.js";
import type { StampedKey } from "./stamped-key.js";

/**
 * A key is read again after one to two times this long, even if its stamp is unchanged. The random spread prevents keys
 * that were cached together from all ageing out together.
 */
const REREAD_AFTER_MS = 300_000;
/** The share of memory for keys that do not fit in the main cache. They are cached for one lease, and never renewed. */
const OVERFLOW_SHARE = 1 / 8;

export type Drop = Eviction | "refused" | "full";

export interface KeyCache extends LeaseCache<StampedKey> {
  size(): { keys: number; bytes: number };
}

const isAged = ({ keptUntilS }: Entry, now: number): boolean => now >= keptUntilS * 1000;
const hasLeaseEnded = ({ until }: Entry, now: number): boolean => now >= until;

export function createKeyCache(
  maxBytes: number,
  renewal: Pick<Renewal, "leaseEnd">,
  onDrop: (why: Drop) => void,
): KeyCache {
  const main = createFairCache(maxBytes * (1 - OVERFLOW_SHARE), isAged, onDrop);
  const overflow = createFairCache(maxBytes * OVERFLOW_SHARE, hasLeaseEnded);

  /** Removes the key from both caches. Returns its entry if it was in the main one. */
  function remove(digest: string): Entry | undefined {
    const leased = overflow.entries.get(digest);
    if (leased) overflow.remove(leased);
    const entry = main.entries.get(digest);
    if (entry) main.remove(entry);
    return entry;
  }

  return {
    get(digest, now) {
      const entry = main.entries.get(digest);
      if (!entry) {
        const leased = overflow.entries.get(digest);
        return leased && now < leased.until ? leased : undefined;
      }
      const end = isAged(entry, now) ? -Infinity : renewal.leaseEnd(entry.value, now);
      entry.isRenewed = now < end;
      if (end > entry.until) entry.until = end;
      return now < entry.until ? entry : undefined;
    },

    set(digest, lease, now) {
      const earlier = remove(digest);
      if (earlier && earlier.value.stamp !== lease.value.stamp) onDrop("changed");
      else if (earlier && isAged(earlier, now)) onDrop("aged");

      const keptUntilS = Math.floor((now + REREAD_AFTER_MS * (1 + Math.random())) / 1000);
      if (main.add(digest, lease, keptUntilS, now)) return;
      onDrop("full");
      overflow.add(digest, lease, 0, now);
    },

    delete(digest) {
      if (remove(digest)) onDrop("refused");
    },

    size: () => ({ keys: main.entries.size, bytes: main.bytes() }),
  };
}
