// Decides whether to accept a key. Every verification, over any protocol, goes through this file.
import { Failure, type FailureCode, isOutage } from "../keys/failure.js";
import { amountProblem } from "../keys/limits.js";
import { refusalOf } from "../keys/verdict.js";
import { remainingMs } from "../lease/lease.js";
import type { CounterState, Decision } from "../limits/decision.js";
import type { Spender } from "../limits/spender.js";
import type { Usage } from "../usage/usage.js";
import { endOfTurn, whenAll } from "./event-loop-turn.js";
import type { LiveKeys, LookupResult } from "./live-keys.js";
import type { StampedKey } from "./stamped-key.js";

/** One key to verify, and what it has to be allowed to do. */
export interface VerifyRequest {
  /** The result of `keyFromHeader` or `keyFromToken`. */
  secret: string | Failure;
  scopes: readonly string[];
  address: string | undefined;
  cost: number;
  /**
   * Only a "request" is counted in usage and spends from limits. A "refresh" fetches the next lease ahead of time, and
   * limits do not apply to a "management" call.
   */
  purpose: "request" | "refresh" | "management";
}

export interface Grant {
  key: StampedKey;
  leaseMs: number;
  /** Undefined if the key is under no limit. */
  limits: CounterState[] | undefined;
}

export type Verdict = Grant | Failure;
export type CacheOutcome = "hit" | "miss" | "none";

export interface VerifyObserver {
  verified(outcome: "ok" | FailureCode, ms: number, cacheOutcome: CacheOutcome): void;
}

/** A refusal or an outage is returned, never thrown. */
export interface Verifier {
  verify(request: VerifyRequest): Promise<Verdict>;
  /**
   * If any request meets an outage, the whole batch fails and nothing is counted or charged. If the outage were
   * reported for that key alone, a caller could mistake it for a bad key.
   */
  verifyAll(requests: VerifyRequest[]): Promise<Verdict[] | Failure>;
}

function cacheOutcomeOf(lookup: LookupResult | Promise<LookupResult>): CacheOutcome {
  if (lookup instanceof Promise) return "miss";
  return lookup instanceof Failure ? "none" : "hit";
}

function chargeFor({ purpose, cost }: VerifyRequest): number {
  return purpose === "request" ? cost : 0;
}

export function createVerifier(keys: LiveKeys, spender: Spender, usage: Usage, observer: VerifyObserver): Verifier {
  function find({ secret, purpose }: VerifyRequest, now: number): LookupResult | Promise<LookupResult> {
    return secret instanceof Failure ? secret : keys.find(secret, now, purpose !== "refresh");
  }

  /** Checks the key, then its project's suspension, the address, the scopes and finally the limits. */
  function decide(
    request: VerifyRequest,
    found: LookupResult,
    now: number,
    isAlone: boolean,
  ): Verdict | Promise<Verdict> {
    const { scopes, address, cost, purpose } = request;
    if (found instanceof Failure) return found;
    const key = found.value;
    const refusal = refusalOf(key, scopes, address) ?? amountProblem("cost", cost);
    if (refusal) return refusal;
    if (purpose === "management" || key.limits.length + key.projectLimits.length === 0) {
      return { key, leaseMs: remainingMs(found, now), limits: undefined };
    }
    const toVerdict = (limits: Decision): Verdict => (limits instanceof Failure ? limits : { key, leaseMs: 0, limits });
    const decision = spender.spend(key, chargeFor(request), now, isAlone);
    return decision instanceof Promise ? decision.then(toVerdict) : toVerdict(decision);
  }

  function count({ cost, purpose }: VerifyRequest, found: LookupResult, verdict: Verdict): void {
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

  function record(
    request: VerifyRequest,
    found: LookupResult,
    verdict: Verdict,
    cacheOutcome: CacheOutcome,
    ms: number,
  ): Verdict {
    count(request, found, verdict);
    observer.verified(verdict instanceof Failure ? verdict.code : "ok", ms, cacheOutcome);
    return verdict;
  }

  return {
    async verify(request) {
      const arrivedAt = performance.now();
      const lookup = find(request, arrivedAt);
      const cacheOutcome = cacheOutcomeOf(lookup);
      if (cacheOutcome === "hit") await endOfTurn();
      const found = lookup instanceof Promise ? await lookup : lookup;
      const now = performance.now();
      const decided = decide(request, found, now, true);
      if (!(decided instanceof Promise)) return record(request, found, decided, cacheOutcome, now - arrivedAt);
      return record(request, found, await decided, cacheOutcome, performance.now() - arrivedAt);
    },

    async verifyAll(requests) {
      const arrivedAt = performance.now();
      const lookups = requests.map((request) => ({ request, lookup: find(request, arrivedAt) }));
      const cases = [];
      for (const { request, lookup } of lookups) {
        cases.push({
          request,
          cacheOutcome: cacheOutcomeOf(lookup),
          found: lookup instanceof Promise ? await lookup : lookup,
        });
      }
      // Nothing is spent unless every key was looked up.
      const lookupOutage = cases.map(({ found }) => found).find(isOutage);
      const now = performance.now();
      const isAlone = requests.length === 1;
      const verdicts = await whenAll(
        cases.map(({ request, found }) => lookupOutage ?? decide(request, found, now, isAlone)),
      );
      const outage = verdicts.find(isOutage);
      const ms = performance.now() - arrivedAt;
      for (const [index, { request, found, cacheOutcome }] of cases.entries()) {
        const verdict = verdicts[index] as Verdict;
        if (outage && !(verdict instanceof Failure) && verdict.limits)
          spender.refund(verdict.limits, chargeFor(request));
        record(request, found, outage ?? verdict, cacheOutcome, ms);
      }
      return outage ?? verdicts;
    },
  };
}
