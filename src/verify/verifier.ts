import { Failure, type FailureCode, isOutage } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import type { LimitState } from "../keys/limit-state.js";
import { amountProblem } from "../keys/limits.js";
import { refusalOf } from "../keys/verdict.js";
import { remainingMs } from "../lease/lease.js";
import type { Usage } from "../usage/usage.js";
import type { Found, LiveKeys } from "./live-keys.js";
import type { Spend, Spending } from "./spend.js";
import { endOfTurn } from "./turn.js";

/** What a caller wants to know. */
export interface Ask {
  /** What `keyFromHeader` or `keyFromToken` gave. */
  secret: string | Failure;
  scopes: readonly string[];
  address: string | undefined;
  cost: number;
  /** Only a request is counted and spends. A refresh fetches a lease ahead of time, and a management call meets no limit. */
  purpose: "request" | "refresh" | "management";
}

export interface Grant {
  key: LiveKey;
  leaseMs: number;
  /** Undefined if the key is under no limit. */
  limits: LimitState[] | undefined;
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

/** Only a batch that has something to wait for pays for a promise each. */
function whenAll<T>(items: (T | Promise<T>)[]): T[] | Promise<T[]> {
  return items.some((item) => item instanceof Promise) ? Promise.all(items) : (items as T[]);
}

export function createVerifier(keys: LiveKeys, spend: Spend, usage: Usage, observer: VerifyObserver): Verifier {
  function find({ secret }: Ask, now: number): Found | Promise<Found> {
    return secret instanceof Failure ? secret : keys.find(secret, now);
  }

  /** The order is key, address, scopes, limits. */
  function judge({ scopes, address, cost, purpose }: Ask, found: Found, now: number): Verdict | Promise<Verdict> {
    if (found instanceof Failure) return found;
    const key = found.value;
    const refusal = refusalOf(key, scopes, address) ?? amountProblem("cost", cost);
    if (refusal) return refusal;
    if (purpose === "management" || key.limits.length + key.projectLimits.length === 0) {
      return { key, leaseMs: remainingMs(found, now), limits: undefined };
    }
    const toVerdict = (limits: Spending): Verdict => (limits instanceof Failure ? limits : { key, leaseMs: 0, limits });
    const spending = spend(key, purpose === "request" ? cost : 0, now);
    return spending instanceof Promise ? spending.then(toVerdict) : toVerdict(spending);
  }

  function count({ cost, purpose }: Ask, found: Found, verdict: Verdict): void {
    if (found instanceof Failure || isOutage(verdict)) return;
    const counts = usage.note(found.value);
    if (purpose !== "request") return;
    if (verdict instanceof Failure) {
      if (verdict.code === "permission_denied") counts.forbidden++;
      if (verdict.code === "resource_exhausted") counts.limited++;
    } else {
      counts.accepted++;
      counts.cost += cost;
    }
  }

  function conclude(ask: Ask, found: Found, verdict: Verdict, source: Source, ms: number): Verdict {
    count(ask, found, verdict);
    observer.verified(verdict instanceof Failure ? verdict.code : "ok", ms, source);
    return verdict;
  }

  return {
    async verify(ask) {
      const arrivedAt = performance.now();
      const finding = find(ask, arrivedAt);
      const source = sourceOf(finding);
      if (source === "hit") await endOfTurn();
      const found = finding instanceof Promise ? await finding : finding;
      const now = performance.now();
      const judging = judge(ask, found, now);
      if (!(judging instanceof Promise)) return conclude(ask, found, judging, source, now - arrivedAt);
      return conclude(ask, found, await judging, source, performance.now() - arrivedAt);
    },

    async verifyAll(asks) {
      const arrivedAt = performance.now();
      const findings = asks.map((ask) => ({ ask, finding: find(ask, arrivedAt) }));
      const cases = [];
      for (const { ask, finding } of findings) {
        cases.push({ ask, source: sourceOf(finding), found: finding instanceof Promise ? await finding : finding });
      }
      // Nothing is spent unless every key was looked up.
      const lookupOutage = cases.map(({ found }) => found).find(isOutage);
      const now = performance.now();
      const verdicts = await whenAll(cases.map(({ ask, found }) => lookupOutage ?? judge(ask, found, now)));
      const outage = verdicts.find(isOutage);
      const ms = performance.now() - arrivedAt;
      for (const [index, { ask, found, source }] of cases.entries()) {
        conclude(ask, found, outage ?? (verdicts[index] as Verdict), source, ms);
      }
      return outage ?? verdicts;
    },
  };
}
