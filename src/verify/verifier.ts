import { DEV_KEY_DIGEST } from "../keys/dev-key.js";
import { Failure, type FailureCode, INVALID_KEY } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import { digestOf, matchDigest, prefixOf } from "../keys/token.js";
import { refusalOf } from "../keys/verdict.js";
import { LEASE_MS, remainingMs } from "../lease/lease.js";
import { type Answer, createLeases, type Question } from "../lease/leases.js";
import { LOOKUP_CONNECTIONS, type Pools } from "../store/connection/pools.js";
import { type Candidate, findByPrefixes } from "../store/live-keys.js";
import { endOfTurn } from "./turn.js";
import type { Usage } from "./usage.js";

/** A prefix that no key has. */
const PROBE = "";

export interface Grant {
  key: LiveKey;
  leaseMs: number;
}

export interface VerifyObserver {
  verified(outcome: "ok" | FailureCode, ms: number, lease: "hit" | "miss" | "none"): void;
  lookedUp(batchSize: number): void;
  databaseFailed(error: unknown): void;
}

export interface VerifierOptions {
  pools: Pools;
  usage: Usage;
  observer: VerifyObserver;
  refuseDevKey: boolean;
}

export interface Verifier {
  /** Takes what `keyFromHeader` or `keyFromToken` gave. A refusal or an outage is returned, never thrown. */
  verify(key: string | Failure, scopes: readonly string[], address: string | undefined): Promise<Grant | Failure>;
  /** Whether a lookup gets an answer now. */
  ready(): Promise<boolean>;
}

export function createVerifier({ pools, usage, observer, refuseDevKey }: VerifierOptions): Verifier {
  // Leases go by digest, not by prefix: a wrong key then never meets the cache, and cannot time it.
  const leases = createLeases({ lookUp, maxEntries: 20_000, maxInFlight: LOOKUP_CONNECTIONS, deadlineMs: 1500 });

  async function lookUp(questions: Question<string>[]): Promise<Answer<LiveKey>[]> {
    if (questions.some(({ query }) => query !== PROBE)) observer.lookedUp(questions.length);
    const rows = await findByPrefixes(
      pools.lookups,
      questions.map(({ query: prefix }) => prefix),
    ).catch((error: unknown) => {
      observer.databaseFailed(error);
      throw error;
    });
    const byPrefix = new Map<string, Candidate[]>();
    for (const row of rows) byPrefix.set(row.keyPrefix, [row, ...(byPrefix.get(row.keyPrefix) ?? [])]);

    return questions.map(({ id: digest, query: prefix }) => {
      const key = matchDigest(digest, byPrefix.get(prefix));
      if (!key || (refuseDevKey && digest === DEV_KEY_DIGEST)) return INVALID_KEY;
      return { value: key, leaseMs: key.expiresInMs ?? LEASE_MS };
    });
  }

  return {
    async verify(secret, scopes, address) {
      if (secret instanceof Failure) {
        observer.verified(secret.code, 0, "none");
        return secret;
      }
      const arrivedAt = performance.now();
      const digest = digestOf(secret);
      const prefix = prefixOf(secret);
      const held = leases.held(digest, prefix, arrivedAt);
      if (held) await endOfTurn();
      const lease = held ?? (await leases.fetch(digest, prefix));
      const now = performance.now();

      let verdict: Grant | Failure;
      if (lease instanceof Failure) {
        verdict = lease;
      } else {
        usage.note(lease.value.id);
        verdict = refusalOf(lease.value, scopes, address) ?? { key: lease.value, leaseMs: remainingMs(lease, now) };
      }
      observer.verified(verdict instanceof Failure ? verdict.code : "ok", now - arrivedAt, held ? "hit" : "miss");
      return verdict;
    },

    ready: async () => (await leases.fetch(digestOf(PROBE), PROBE)) === INVALID_KEY,
  };
}
