// Asks the service, in batches, about the keys that the cache cannot answer for.
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { ApiKeyService, type VerifyKeyResult } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { Failure } from "../keys/failure.js";
import { LimitExceeded } from "../keys/limit-state.js";
import type { LeaseCache } from "../lease/cache.js";
import type { Lease } from "../lease/lease.js";
import { type Answer, createLeases, type Lookup } from "../lease/leases.js";
import { type StampedIdentity, toFailure, toStampedIdentity } from "./identity.js";
import type { Connection } from "./transport.js";

export interface Query {
  key: string;
  clientIp: string;
  requiredScopes: string[];
  /** Undefined for 1. */
  cost: bigint | undefined;
  refresh: boolean;
  /** Whether this request itself was sent, so that the service has counted it. Otherwise it shared another's answer. */
  wasSent: boolean;
}

export interface Lookups {
  /** Asks the service about one request. `digest` is the key's digest, and `id` is the answer's id in the cache. */
  fetch(digest: string, id: string, query: Query): Promise<Lease<StampedIdentity> | Failure>;
  /** Fetches an answer for the cache in the background. It spends nothing, and is not counted in usage. */
  prefetch(id: string, key: string, clientIp: string): void;
  /** Whether it is time to prefetch the next lease for this cached answer. */
  needsRefresh(id: string, lease: Lease<StampedIdentity>, now: number): boolean;
  /** Whether the key with this digest had a limit when it was last verified. */
  hasLimit(digest: string): boolean;
}

function toAnswer({ result }: VerifyKeyResult): Answer<StampedIdentity> {
  if (result.case === "identity") return { value: toStampedIdentity(result.value), leaseMs: result.value.leaseMs };
  return toFailure(result.value);
}

function isLimited(outcome: Lease<StampedIdentity> | Failure): boolean {
  return outcome instanceof Failure ? outcome instanceof LimitExceeded : outcome.value.identity.limits !== undefined;
}

export function createLookups(
  connection: Connection,
  cache: LeaseCache<StampedIdentity>,
  timeoutMs: number,
  maxCacheEntries: number,
): Lookups {
  const service = createClient(ApiKeyService, connection.transport);
  // A request can wait in the service for its limit's permits. `maxQueueMs` bounds how long others queue behind it.
  const calls = { lookUp, cache, maxInFlight: 4, maxQueueMs: 50, deadlineMs: timeoutMs };
  const leases = createLeases(calls);
  // Keys known to have a limit go in separate batches, so that waiting for permits delays no other key.
  const limited = new Set<string>();
  const limitedLeases = createLeases(calls);

  /** A retry can succeed if the service was restarting, or if it reaches another replica. */
  function isRetryable({ code, metadata }: ConnectError): boolean {
    if (code === Code.DeadlineExceeded) return false;
    return !metadata.has("retry-after") || connection.willReconnect();
  }

  async function lookUp(lookups: Lookup<Query>[], retries = 1): Promise<Answer<StampedIdentity>[]> {
    for (const { query } of lookups) query.wasSent = true;
    try {
      const { results } = await service.batchVerifyKeys({ requests: lookups.map(({ query }) => query) });
      if (results.length !== lookups.length) throw new Error("the results do not match the requests");
      return results.map(toAnswer);
    } catch (error) {
      if (retries > 0 && isRetryable(ConnectError.from(error))) return lookUp(lookups, retries - 1);
      throw error;
    }
  }

  function prefetch(id: string, key: string, clientIp: string): void {
    void leases.fetch(id, { key, clientIp, requiredScopes: [], cost: undefined, refresh: true, wasSent: false });
  }

  async function fetch(digest: string, id: string, query: Query): Promise<Lease<StampedIdentity> | Failure> {
    const outcome = await (limited.has(digest) ? limitedLeases.fetchAlone(id, query) : leases.fetch(id, query));
    if (isLimited(outcome)) {
      if (limited.size >= maxCacheEntries) limited.clear();
      limited.add(digest);
      // A request under a limit must spend its own permits, so it cannot share another request's answer.
      return query.wasSent ? outcome : limitedLeases.fetchAlone(id, query);
    }
    if (!(outcome instanceof Failure)) limited.delete(digest);
    // Another request's 403 may be for scopes that this one does not need.
    const isSharedRefusal = !query.wasSent && outcome instanceof Failure && outcome.code === "permission_denied";
    return isSharedRefusal ? leases.fetchAlone(id, query) : outcome;
  }

  return { fetch, prefetch, needsRefresh: leases.needsRefresh, hasLimit: (digest) => limited.has(digest) };
}
