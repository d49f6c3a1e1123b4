// The service's cache. It keeps keys for minutes, and a renewal extends their leases.
import { createLeaseCache, type LeaseCache } from "../lease/cache.js";
import type { Lease } from "../lease/lease.js";
import type { Renewal } from "./renewal.js";
import { bytesOf, type StampedKey } from "./stamped-key.js";

/** A key is read anew after this to twice this, whatever its stamp says. The spread keeps a fleet from ending at once. */
const MIN_AGE_MS = 300_000;
/** The part of the memory that holds single leases, for the keys that found no room. */
const OVERFLOW_SHARE = 1 / 8;

export type Drop = "aged" | "changed" | "refused" | "full";

interface Kept extends Lease<StampedKey> {
  /** In whole seconds, which take no memory of their own. */
  keptUntilS: number;
}

export interface KeptKeys extends LeaseCache<StampedKey> {
  size(): { keys: number; bytes: number };
}

export function createKeptKeys(
  maxBytes: number,
  renewal: Pick<Renewal, "leaseEnd">,
  onDrop: (why: Drop) => void,
): KeptKeys {
  const kept = new Map<string, Kept>();
  const overflow = createLeaseCache(maxBytes * OVERFLOW_SHARE, bytesOf);
  let bytes = 0;

  function remove(digest: string, entry: Kept): void {
    kept.delete(digest);
    bytes -= bytesOf(entry.value);
  }

  const isAged = ({ keptUntilS }: Kept, now: number): boolean => now >= keptUntilS * 1000;

  // Goes round the entries, a little way with each new key. A map's iterator survives changes to the map.
  let hand = kept.entries();
  function dropIfAged(now: number): void {
    const { value: [digest, entry] = [], done } = hand.next();
    if (done) hand = kept.entries();
    if (!digest || !entry || !isAged(entry, now)) return;
    remove(digest, entry);
    onDrop("aged");
  }

  return {
    get(digest, now) {
      const entry = kept.get(digest);
      if (!entry) return overflow.get(digest, now);
      const end = isAged(entry, now) ? -Infinity : renewal.leaseEnd(entry.value, now);
      entry.isRenewed = now < end;
      if (end > entry.until) entry.until = end;
      return now < entry.until ? entry : undefined;
    },

    set(digest, lease, now) {
      const earlier = kept.get(digest);
      if (earlier) {
        remove(digest, earlier);
        if (earlier.value.stamp !== lease.value.stamp) onDrop("changed");
        else if (isAged(earlier, now)) onDrop("aged");
      }
      dropIfAged(now);
      dropIfAged(now);
      // Nothing is pushed out for a newcomer. With more keys in turn than fit, each would be gone before its next use.
      const size = bytesOf(lease.value);
      if (bytes + size > maxBytes * (1 - OVERFLOW_SHARE)) {
        onDrop("full");
        return overflow.set(digest, lease, now);
      }
      const keptUntilS = Math.floor((now + MIN_AGE_MS * (1 + Math.random())) / 1000);
      kept.set(digest, { value: lease.value, until: lease.until, isRenewed: false, keptUntilS });
      bytes += size;
    },

    delete(digest) {
      overflow.delete(digest);
      const entry = kept.get(digest);
      if (!entry) return;
      remove(digest, entry);
      onDrop("refused");
    },

    size: () => ({ keys: kept.size, bytes }),
  };
}
