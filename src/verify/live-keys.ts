// Finds the live key for a secret, from memory while a lease runs and otherwise from Postgres.

import { type Failure, INVALID_KEY } from "../keys/failure.js";
import { DEV_KEY_DIGEST, digestOf, matchDigest } from "../keys/secret.js";
import { prefixOf } from "../keys/token.js";
import { DEADLINE_MS, LEASE_MS, type Lease } from "../lease/lease.js";
import { type Answer, createLeases, type Lookup } from "../lease/leases.js";
import { LOOKUP_CONNECTIONS, type Pools } from "../store/connection/pools.js";
import { type Candidate, findByPrefixes } from "../store/live-keys.js";
import { readStamps } from "../store/stamps.js";
import { createKeyCache, type Drop, type KeyCache } from "./key-cache.js";
import type { Refusals } from "./refusals.js";
import { createRenewal, type Renewal } from "./renewal.js";
import { type StampedKey, toStampedKey } from "./stamped-key.js";

/** The prefix that the readiness check looks up. No key has it. */
const PROBE = "";

export type LookupResult = Lease<StampedKey> | Failure;

export interface LookupObserver {
  lookedUp(batchSize: number): void;
  dropped(why: Drop): void;
  databaseFailed(error: unknown): void;
}

export interface LiveKeysOptions {
  pools: Pools;
  cacheBytes: number;
  refuseDevKey: boolean;
  refusals: Pick<Refusals, "note">;
  observer: LookupObserver;
}

export interface LiveKeys extends Pick<KeyCache, "size">, Pick<Renewal, "renew"> {
  /**
   * Returns a promise only if Postgres has to be asked, and never rejects. A refusal is recorded only if `isPresented`,
   * which is false when a client is only refreshing the key's lease or reporting its usage.
   */
  find(secret: string, now: number, isPresented: boolean): Lease<StampedKey> | Promise<LookupResult>;
  /** Sends a lookup to Postgres, and returns whether it was answered. */
  ready(): Promise<boolean>;
  /** Whether Postgres answered a renewal within the last lease. This sends no query. */
  isRenewing(): boolean;
}

export function createLiveKeys({ pools, cacheBytes, refuseDevKey, refusals, observer }: LiveKeysOptions): LiveKeys {
  const renewal = createRenewal(() => readStamps(pools.lookups), observer.databaseFailed);
  const cache = createKeyCache(cacheBytes, renewal, observer.dropped);
  // The cache is indexed by digest, not by prefix. A wrong key therefore never matches an entry, and its timing reveals
  // nothing about what is cached.
  const leases = createLeases({ lookUp, cache, maxInFlight: LOOKUP_CONNECTIONS, deadlineMs: DEADLINE_MS });

  async function lookUp(lookups: Lookup<string>[]): Promise<Answer<StampedKey>[]> {
    const prefixes = lookups.map(({ query }) => query);
    if (prefixes.some((prefix) => prefix !== PROBE)) observer.lookedUp(prefixes.length);
    const rows = await findByPrefixes(pools.lookups, prefixes).catch((error: unknown) => {
      observer.databaseFailed(error);
      throw error;
    });
    const byPrefix = new Map<string, Candidate[]>();
    for (const row of rows) byPrefix.set(row.keyPrefix, [row, ...(byPrefix.get(row.keyPrefix) ?? [])]);

    return lookups.map(({ id: digest, query: prefix }) => {
      const row = matchDigest(digest, byPrefix.get(prefix));
      const isDevKey = digest === DEV_KEY_DIGEST;
      if (!row || (refuseDevKey && isDevKey)) return INVALID_KEY;
      return { value: toStampedKey(row, isDevKey), leaseMs: row.expiresInMs ?? LEASE_MS };
    });
  }

  function fetchPresented(digest: string, prefix: string): Promise<LookupResult> {
    return leases.fetch(digest, prefix).then((found) => {
      if (found === INVALID_KEY) refusals.note(digest, prefix);
      return found;
    });
  }

  return {
    find(secret, now, isPresented) {
      const digest = digestOf(secret);
      const cached = cache.get(digest, now);
      if (!cached) return (isPresented ? fetchPresented : leases.fetch)(digest, prefixOf(secret));
      if (leases.needsRefresh(digest, cached, now)) void leases.fetch(digest, prefixOf(secret));
      return cached;
    },
    ready: async () => (await leases.fetch(digestOf(PROBE), PROBE)) === INVALID_KEY,
    isRenewing: renewal.isRunning,
    renew: renewal.renew,
    size: cache.size,
  };
}
