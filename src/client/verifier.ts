import { createClient } from "@connectrpc/connect";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { bareAddress } from "../keys/address.js";
import { Failure, PROJECT_SUSPENDED, WRONG_ADDRESS } from "../keys/failure.js";
import { amountProblem } from "../keys/limits.js";
import { scopesProblem } from "../keys/scopes.js";
import { digestOf } from "../keys/secret.js";
import { keyFromHeader } from "../keys/token.js";
import { scopeRefusalOf } from "../keys/verdict.js";
import { createAnswerCache } from "./answer-cache.js";
import { createThrottledWarning, type OnError, report } from "./error-reporting.js";
import type { Identity } from "./identity.js";
import { createLookups } from "./lookups.js";
import { rejectUnknownOptions } from "./options.js";
import { createRenewal } from "./renewal.js";
import { type ConnectionOptions, openConnection } from "./transport.js";
import { createReporter, type Report } from "./usage.js";

export interface VerifierOptions extends ConnectionOptions {
  /** How long a verification may take before it fails as `unavailable`. Default 2,000. */
  timeoutMs?: number;
  /** The maximum number of answers to cache. A large answer counts as one entry for each KiB. Default 200,000. */
  maxCacheEntries?: number;
  /**
   * Called for each verification that fails as `unavailable`, with the reason in `cause`. By default, a warning is
   * written to stderr at most every ten seconds.
   */
  onError?: OnError;
}

export interface Requirements {
  /** The scopes that the key must have. It needs all of them. */
  scopes?: readonly string[];
  /** Your caller's IP address, with or without a port. Without it, a key that has an allow-list is refused. */
  clientIp?: string;
  /** How much the request spends from each limit, as a whole number. Default 1. */
  cost?: number;
  /**
   * Set this if the request was already verified. The key is checked again, but nothing is spent or counted in usage.
   */
  refresh?: boolean;
}

export interface Verifier {
  /**
   * Verifies the key in an Authorization header, which you pass unchanged. Resolves with the caller's identity. Rejects
   * with a `Failure` if the key is refused or cannot be verified.
   */
  verify(authorization: string | null | undefined, requirements?: Requirements): Promise<Identity>;
  /**
   * Reports the usage of the last two seconds and closes the connection. It never rejects. The process can exit without
   * this call.
   */
  close(): Promise<void>;
}

const REFUSED_FOR_ANY_SCOPE = [WRONG_ADDRESS.message, PROJECT_SUSPENDED.message];

function count(counts: Report, refusal: Failure | undefined, cost: number): void {
  if (refusal?.code === "permission_denied") counts.forbidden++;
  if (refusal) return;
  counts.accepted++;
  counts.cost += cost;
}

/** Creates a verifier, which checks API keys with the service and caches the answers. Create one and share it. */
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
  const lookups = createLookups(connection, cache, timeoutMs, maxCacheEntries);

  /** Checks the scopes and counts the usage of a request that the service did not see. */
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

  return {
    async verify(authorization, { scopes = [], clientIp: peer, cost = 1, refresh = false, ...unknown } = {}) {
      rejectUnknownOptions(unknown, "scopes, clientIp, cost, refresh");
      const key = keyFromHeader(authorization);
      if (key instanceof Failure) throw key;
      const badCost = amountProblem("cost", cost);
      if (badCost) throw badCost;
      // The service checks the address, so a cached answer is valid only for that address. Scopes are checked here.
      const clientIp = peer ? (bareAddress(String(peer)) ?? "") : "";
      const digest = digestOf(key);
      const id = digest + clientIp;
      const now = performance.now();
      renewal.keepRenewing(now);
      const cached = cache.get(id, now);
      if (cached) {
        if (lookups.needsRefresh(id, cached, now)) lookups.prefetch(id, key, clientIp);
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
      const lease = await lookups.fetch(digest, id, query);
      if (!(lease instanceof Failure)) {
        const { identity } = lease.value;
        return query.wasSent ? identity : verifyLocally(key, identity, scopes, cost, refresh);
      }
      if (lease.code === "unavailable") void report(onOutage, lease);
      // A refusal is not cached. Cache the key's identity, so that the next request that lacks a scope is refused
      // locally.
      const lacksScope = lease.code === "permission_denied" && !REFUSED_FOR_ANY_SCOPE.includes(lease.message);
      if (lacksScope && !lookups.hasLimit(digest)) lookups.prefetch(id, key, clientIp);
      throw lease;
    },
    close() {
      renewal.stop();
      return reporter.close().then(connection.drop);
    },
  };
}
