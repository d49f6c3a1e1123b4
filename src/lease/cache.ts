import { LEASE_MS, type Lease } from "./lease.js";

export interface LeaseCache<T> {
  /** Never returns a lease that has ended. */
  get(id: string, now: number): Lease<T> | undefined;
  set(id: string, lease: Lease<T>, now: number): void;
  delete(id: string): void;
}

/**
 * Keeps two generations of entries, and regularly drops the older one. Leases are so short that no LRU list is needed.
 */
export function createLeaseCache<T>(capacity: number): LeaseCache<T> {
  let young = new Map<string, Lease<T>>();
  let old = new Map<string, Lease<T>>();
  let rotateAt = 0;

  return {
    get(id, now) {
      const lease = young.get(id) ?? old.get(id);
      return lease && now < lease.until ? lease : undefined;
    },
    set(id, lease, now) {
      if (now >= rotateAt || young.size >= capacity / 2) {
        old = young;
        young = new Map();
        rotateAt = now + LEASE_MS;
      }
      young.set(id, lease);
    },
    delete(id) {
      young.delete(id);
      old.delete(id);
    },
  };
}
