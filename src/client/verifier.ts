import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { ApiKeyService, type VerifyKeyResult } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { bareAddress } from "../keys/address.js";
import { Failure, PROJECT_SUSPENDED, WRONG_ADDRESS } from "../keys/failure.js";
import { LimitExceeded } from "../keys/limit-state.js";
import { amountProblem } from "../keys/limits.js";
import { scopesProblem } from "../keys/scopes.js";
import { digestOf } from "../keys/secret.js";
import { keyFromHeader } from "../keys/token.js";
import { scopeRefusalOf } from "../keys/verdict.js";
import type { Lease } from "../lease/lease.js";
import { type Answer, createLeases, type Lookup } from "../lease/leases.js";
import { createAnswerCache } from "./answer-cache.js";
import { createThrottledWarning, type OnError, report } from "./error-reporting.js";
import { type Identity, type StampedIdentity, toFailure, toStampedIdentity } from "./identity.js";
import { rejectUnknownOptions } from "./options.js";
import { createRenewal } from "./renewal.js";
import { type ConnectionOptions, openConnection } from "./transport.js";
import { createReporter, type Report } from "./usage.js";

export interface VerifierOptions extends ConnectionOptions {
  /** How long a verification may take before it fails as `unavailable`. Default 2,000. */
  timeoutMs?: number;
  /** The most answers to keep. A large one counts once for each KiB. Default 200,000. */
  maxCacheEntries?: number;
  /** Called for each verification that fails as `unavailable`, with the reason in `cause`. Default: a rare warning. */
  onError?: OnError;
}

export interface Requirements {
  /** The key must hold all of these. */
  scopes?: readonly string[];
  /** Your caller's address, with or without a port. Keys that have an allow-list are refused without it. */
  clientIp?: string;
  /** What the request spends from each limit: a whole number. Default 1. */
  cost?: number;
  /** True if the request was verified before. The key is checked again, but nothing is spent or counted in usage. */
  refresh?: boolean;
}

export interface Verifier {
  /** Takes the Authorization header as it came. Rejects with a `Failure` unless the key may pass. */
  verify(authorization: string | null | undefined, requirements?: Requirements): Promise<Identity>;
  /** Reports the usage of the last two seconds, and drops the connection. Never rejects. The process can end without it. */
  close(): Promise<void>;
}

interface Query {
  key: string;
  clientIp: string;
  requiredScopes: string[];
  /** Undefined for 1. */
  cost: bigint | undefined;
  refresh: boolean;
  /** Whether the service got this very question, and so has counted the request. */
  wasSent: boolean;
}

const REFUSED_FOR_ANY_SCOPE = [WRONG_ADDRESS.message, PROJECT_SUSPENDED.message];

function toAnswer({ result }: VerifyKeyResult): Answer<StampedIdentity> {
  if (result.case === "identity") return { value: toStampedIdentity(result.value), leaseMs: result.value.leaseMs };
  return toFailure(result.value);
}

function isLimited(outcome: Lease<StampedIdentity> | Failure): boolean {
  return outcome instanceof Failure ? outcome instanceof LimitExceeded : outcome.value.identity.limits !== undefined;
}

function count(counts: Report, refusal: Failure | undefined, cost: number): void {
  if (refusal?.code === "permission_denied") counts.forbidden++;
  if (refusal) return;
  counts.accepted++;
  counts.cost += cost;
}

export function createVerifier({
  timeoutMs = 2000,
  maxCacheEntries = 200_000,
  onError,
  ...options
}: VerifierOptions = {}): Verifier {
  if (onError !== undefined && typeof onError !== "function") throw new TypeError("onError must be a function");
  const connection = openConnection(options, timeoutMs);
  const onOutage = onError ?? createThrottledWarning(connection.origin);
  const service = createClient(ApiKeyService, connection.transport);
  const reporter = createReporter(connection.transport, maxCacheEntries);
  const renewal = createRenewal((stamps) => service.renewLeases({ stamps }));
  const cache = createAnswerCache(maxCacheEntries, renewal);
  // A request can wait in the service for permits of its limit. Others do not queue behind it for long.
  const calls = { lookUp, cache, maxInFlight: 4, maxQueueMs: 50, deadlineMs: timeoutMs };
  const leases = createLeases(calls);
  // Keys that were last seen under a limit travel apart, so that their draws hold up no other key.
  const limited = new Set<string>();
  const limitedLeases = createLeases(calls);

  /** The call may have crossed a restart, or another replica may be able to answer. */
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
      if (retries > 0 && isRetryable(ConnectError.from(error))) return lookUp(questions, retries - 1);
      throw error;
    }
  }

  /** For a request that the service did not see. */
  function verifyLocally(
    key: string,
    identity: Identity,
    scopes: readonly string[],
    cost: number,
    refresh: boolean,
  ): Identity {
    const refusal = scopeRefusalOf(identity, scopes);
    if (!refresh) count(reporter.countsOf(key, identity.keyId), refusal, cost);
    if (refusal) throw refusal;
    return identity;
  }

  function prefetch(id: string, key: string, clientIp: string): void {
    void leases.fetch(id, { key, clientIp, requiredScopes: [], cost: undefined, refresh: true, wasSent: false });
  }

  async function fetch(digest: string, id: string, query: Query): Promise<Lease<StampedIdentity> | Failure> {
    const outcome = await (limited.has(digest) ? limitedLeases.fetchAlone(id, query) : leases.fetch(id, query));
    if (isLimited(outcome)) {
      if (limited.size >= maxCacheEntries) limited.clear();
      limited.add(digest);
      // Each request under a limit has to spend for itself.
      return query.wasSent ? outcome : limitedLeases.fetchAlone(id, query);
    }
    if (!(outcome instanceof Failure)) limited.delete(digest);
    // Another request's 403 may be for scopes that this one does not need.
    const isSharedRefusal = !query.wasSent && outcome instanceof Failure && outcome.code === "permission_denied";
    return isSharedRefusal ? leases.fetchAlone(id, query) : outcome;
  }

  return {
    async verify(authorization, { scopes = [], clientIp: peer, cost = 1, refresh = false, ...unknown } = {}) {
      rejectUnknownOptions(unknown, "scopes, clientIp, cost, refresh");
      const key = keyFromHeader(authorization);
      if (key instanceof Failure) throw key;
      const badCost = amountProblem("cost", cost);
      if (badCost) throw badCost;
      // The service checks the address, so an answer holds for that address alone, but for any scopes.
      const clientIp = peer ? (bareAddress(String(peer)) ?? "") : "";
      const digest = digestOf(key);
      const id = digest + clientIp;
      const now = performance.now();
      renewal.keepRenewing(now);
      const cached = cache.get(id, now);
      if (cached) {
        if (leases.isDue(id, cached, now)) prefetch(id, key, clientIp);
        return verifyLocally(key, cached.value.identity, scopes, cost, refresh);
      }

      const problem = scopesProblem("required_scopes", scopes);
      if (problem) throw problem;
      const query = {
        key,
        clientIp,
        requiredScopes: [...scopes],
        cost: cost === 1 ? undefined : BigInt(cost),
        refresh,
        wasSent: false,
      };
      const lease = await fetch(digest, id, query);
      if (!(lease instanceof Failure)) {
        const { identity } = lease.value;
        return query.wasSent ? identity : verifyLocally(key, identity, scopes, cost, refresh);
      }
      if (lease.code === "unavailable") void report(onOutage, lease);
      // A refusal brings no lease. With one, the next request that lacks a scope is refused here.
      const lacksScope = lease.code === "permission_denied" && !REFUSED_FOR_ANY_SCOPE.includes(lease.message);
      if (lacksScope && !limited.has(digest)) prefetch(id, key, clientIp);
      throw lease;
    },
    close() {
      renewal.stop();
      return reporter.close().then(connection.drop);
    },
  };
}
