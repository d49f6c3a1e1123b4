/**
 * How long a cached answer may be used. A change waits this long before it responds, so that no cache still has the old
 * state. It is not configurable, because replicas with different values could accept a key after its revocation.
 */
export const LEASE_MS = 500;

/** The most lookups in one query or in one BatchVerifyKeys call. */
export const MAX_BATCH = 1000;

/** The most stamps in one RenewLeases call: two for each shard. */
export const MAX_STAMPS = 2048;

/**
 * How long renewals continue after the last request. This is longer than the pause between an OTLP exporter's requests.
 */
export const KEEP_RENEWING_MS = 15_000;

/** The most verifications that may wait for lookups. The same number may also wait for permits. */
export const MAX_WAITING = 20_000;

/** How long a verification waits for a lookup before it fails with 503. It may wait as long again for permits. */
export const DEADLINE_MS = 1500;

/** A value that may be reused until `until`, a reading of `performance.now()`. */
export interface Lease<T> {
  value: T;
  until: number;
  /** True while the cache keeps renewing the lease, in which case it does not need to be fetched again. */
  isRenewed?: boolean;
}

/** The whole milliseconds left on a lease. A client must count them from the moment when it sent its request. */
export function remainingMs({ until }: Lease<unknown>, now: number): number {
  return Math.max(0, Math.floor(until - now));
}
