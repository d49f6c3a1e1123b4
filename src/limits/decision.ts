// Accepts or refuses a request, based on what this replica knows about its counters.
import type { Failure } from "../keys/failure.js";
import { LimitExceeded, type LimitState } from "../keys/limit-state.js";
import { describeLimit } from "../keys/limits.js";
import type { CounterId, WindowEnd } from "../store/limits/spend.js";
import type { AppliedLimit } from "./counters.js";

/** A limit's state as the caller sees it, plus the counter and the window that a refund would need. */
export interface CounterState extends LimitState, CounterId {
  readonly windowEnd: WindowEnd;
}

/** Where each limit stands after an accepted request, or why the request was not accepted. */
export type Decision = CounterState[] | Failure;

/** A refusal caused only by permits that other replicas have reserved. Their unused ones are back by `heldUntil`. */
export class PermitsHeldElsewhere extends LimitExceeded {
  heldUntil = 0;
}

function toSeconds(ms: number): number {
  return Math.max(1, Math.ceil(Math.round(ms) / 1000));
}

function statesOf(limits: AppliedLimit[], now: number): CounterState[] {
  return limits.map(({ counter, amount, project }) => {
    const { meterId, per, windowEnd, windowSeconds } = counter;
    const resetSeconds = windowSeconds && toSeconds(counter.resetsAt - now);
    return { amount, per, project, remaining: counter.left(amount), windowSeconds, resetSeconds, meterId, windowEnd };
  });
}

/** Spends the cost from every counter. The caller must know that each one has enough permits. */
export function accept(limits: AppliedLimit[], cost: number, now: number): CounterState[] {
  for (const { counter } of limits) counter.spend(cost);
  return statesOf(limits, now);
}

/**
 * Builds the refusal. At least one limit must have less than `cost` left. If several do, the refusal names the one that
 * resets last.
 */
export function refuse(limits: AppliedLimit[], cost: number, now: number): LimitExceeded {
  const mayComeBack = ({ counter, amount }: AppliedLimit): boolean =>
    counter.per !== "second" && cost <= Math.min(amount, amount - counter.used + counter.heldElsewhere);
  const waitMs = (limit: AppliedLimit): number => {
    if (cost > limit.amount) return Infinity;
    return mayComeBack(limit) ? 1000 : limit.counter.resetsAt - now;
  };
  const exceeded = limits.filter(({ counter, amount }) => counter.left(amount) < cost);
  const longest = exceeded.reduce((found, limit) => (waitMs(limit) > waitMs(found) ? limit : found));

  const { counter, amount, project } = longest;
  const message = `${project ? "project " : ""}limit exceeded: ${describeLimit({ amount, per: counter.per })}`;
  const retryAfter = waitMs(longest) === Infinity ? undefined : toSeconds(waitMs(longest));
  if (!exceeded.every(mayComeBack)) return new LimitExceeded(message, statesOf(limits, now), retryAfter);
  const refusal = new PermitsHeldElsewhere(message, statesOf(limits, now), retryAfter);
  refusal.heldUntil = Math.max(...exceeded.map((limit) => limit.counter.heldUntil));
  return refusal;
}

/** Decides without asking Postgres, if the cached counters allow it. Returns undefined if Postgres has to decide. */
export function decideFromMemory(limits: AppliedLimit[], cost: number, now: number): Decision | undefined {
  if (limits.some(({ counter }) => now >= counter.validUntil)) return undefined;
  if (limits.every(({ counter, amount }) => counter.hasPermits(cost, amount))) return accept(limits, cost, now);
  if (limits.some(({ counter, amount }) => counter.left(amount) < cost)) return refuse(limits, cost, now);
  return undefined;
}
