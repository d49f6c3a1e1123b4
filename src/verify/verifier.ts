import { Failure, type FailureCode, isOutage } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import { refusalOf } from "../keys/verdict.js";
import { remainingMs } from "../lease/lease.js";
import type { Usage } from "../usage/usage.js";
import type { Found, LiveKeys } from "./live-keys.js";
import { endOfTurn } from "./turn.js";

/** What a caller wants to know. */
export interface Ask {
  /** What `keyFromHeader` or `keyFromToken` gave. */
  secret: string | Failure;
  scopes: readonly string[];
  address: string | undefined;
  /** False for a management call, and for a client that is only refreshing a lease. */
  isCounted: boolean;
}

export interface Grant {
  key: LiveKey;
  leaseMs: number;
}

export type Verdict = Grant | Failure;
export type Source = "hit" | "miss" | "none";

export interface VerifyObserver {
  verified(outcome: "ok" | FailureCode, ms: number, lease: Source): void;
}

/** A refusal or an outage is returned, never thrown. */
export interface Verifier {
  verify(ask: Ask): Promise<Verdict>;
  /** An outage fails them all and counts none. A caller that takes every refusal for a bad key must not get it as one. */
  verifyAll(asks: Ask[]): Promise<Verdict[] | Failure>;
}

function sourceOf(finding: Found | Promise<Found>): Source {
  if (finding instanceof Promise) return "miss";
  return finding instanceof Failure ? "none" : "hit";
}

export function createVerifier(keys: LiveKeys, usage: Usage, observer: VerifyObserver): Verifier {
  function find({ secret }: Ask, now: number): Found | Promise<Found> {
    return secret instanceof Failure ? secret : keys.find(secret, now);
  }

  function judge({ scopes, address, isCounted }: Ask, found: Found, now: number): Verdict {
    if (found instanceof Failure) return found;
    const key = found.value;
    const refusal = refusalOf(key, scopes, address);
    const counts = usage.note(key);
    if (isCounted && refusal?.code === "permission_denied") counts.forbidden++;
    if (refusal) return refusal;
    if (isCounted) {
      counts.accepted++;
      counts.cost++;
    }
    return { key, leaseMs: remainingMs(found, now) };
  }

  function conclude(ask: Ask, found: Found, source: Source, arrivedAt: number, now: number): Verdict {
    const verdict = judge(ask, found, now);
    observer.verified(verdict instanceof Failure ? verdict.code : "ok", now - arrivedAt, source);
    return verdict;
  }

  return {
    async verify(ask) {
      const arrivedAt = performance.now();
      const finding = find(ask, arrivedAt);
      const source = sourceOf(finding);
      if (source === "hit") await endOfTurn();
      const found = finding instanceof Promise ? await finding : finding;
      return conclude(ask, found, source, arrivedAt, performance.now());
    },

    async verifyAll(asks) {
      const arrivedAt = performance.now();
      const findings = asks.map((ask) => ({ ask, finding: find(ask, arrivedAt) }));
      const cases = [];
      for (const { ask, finding } of findings) {
        cases.push({ ask, source: sourceOf(finding), found: finding instanceof Promise ? await finding : finding });
      }
      const outage = cases.map(({ found }) => found).find(isOutage);
      const now = performance.now();
      const verdicts = cases.map(({ ask, found, source }) => conclude(ask, outage ?? found, source, arrivedAt, now));
      return outage ?? verdicts;
    },
  };
}
