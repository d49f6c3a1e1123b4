/** A constant of the protocol, not a setting: replicas that disagreed about it would break the revocation promise. */
export const LEASE_MS = 500;

/** The most lookups in one query or in one BatchVerifyKeys call. */
export const MAX_BATCH = 1000;

/** The most stamps in one RenewLeases call: two for each shard. */
export const MAX_STAMPS = 2048;

/** How long renewals go on after the last request. It is longer than the pause between an exporter's requests. */
export const KEEP_RENEWING_MS = 15_000;

/** The most verifications that may wait for lookups, and again for permits. */
export const MAX_WAITING = 20_000;

/** How long a verification waits for a lookup, and again for permits, before it is answered 503. */
export const DEADLINE_MS = 1500;

/** A value that may be reused until `until`, a reading of `performance.now()`. */
export interface Lease<T> {
  value: T;
  until: number;
  /** Whether its cache is extending it, so that it needs no refresh. */
  isRenewed?: boolean;
}

/** The whole milliseconds left, for a caller to count from when it sent its request. */
export function remainingMs({ until }: Lease<unknown>, now: number): number {
  return Math.max(0, Math.floor(until - now));
}
