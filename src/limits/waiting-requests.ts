// The requests that are waiting for the next call to Postgres, and their deadlines.
import { unavailable } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import { MAX_WAITING } from "../lease/lease.js";
import type { AppliedLimit, Counters } from "./counters.js";
import type { Decision } from "./decision.js";

/** With this many requests in each call, a full queue is decided in time even if Postgres is 150 ms away. */
const MAX_REQUESTS = MAX_WAITING / 4;
/**
 * Starting a period is slow. When all monthly limits reset at once, a much larger call could time out on every attempt.
 */
const MAX_NEW_PERIODS = 1000;
export const TIMED_OUT = unavailable(new Error("Postgres did not decide on the limits in time"));

export interface SpendRequest {
  key: LiveKey;
  cost: number;
  /** If there is no decision by then, the answer is 503. */
  deadline: number;
  /** If true, Postgres decides the request even if the cached counters could. */
  skipCache: boolean;
}

export interface QueuedRequest extends SpendRequest {
  /** Undefined once the request has been answered. */
  resolve: ((decision: Decision) => void) | undefined;
}

export interface BatchedRequest {
  request: QueuedRequest;
  limits: AppliedLimit[];
}

/** Only the first answer to a request has any effect. */
export function answer(request: QueuedRequest, decision: Decision): void {
  request.resolve?.(decision);
  request.resolve = undefined;
}

export function answerIfOverdue(request: QueuedRequest, now: number): void {
  if (now >= request.deadline) answer(request, TIMED_OUT);
}

export class WaitingRequests {
  private requests: QueuedRequest[] = [];

  get length(): number {
    return this.requests.length;
  }

  add({ key, cost, deadline, skipCache }: SpendRequest): Promise<Decision> {
    // A retry has little time left before its deadline, so it goes to the front of the queue.
    const end = skipCache ? "unshift" : "push";
    return new Promise((resolve) => this.requests[end]({ key, cost, deadline, skipCache, resolve }));
  }

  /** Removes and returns as many requests as one call can decide, each with the limits that apply to it. */
  take(counters: Counters, now: number): BatchedRequest[] {
    const taken: BatchedRequest[] = [];
    let newPeriods = 0;
    for (const request of this.requests) {
      const limits = counters.limitsOf(request.key, now);
      for (const { counter } of limits) if (counter.mayStartPeriod(now)) newPeriods++;
      if (taken.push({ request, limits }) === MAX_REQUESTS || newPeriods >= MAX_NEW_PERIODS) break;
    }
    this.requests.splice(0, taken.length);
    return taken;
  }

  /** Answers and removes the requests whose deadline has passed. */
  dropOverdue(now: number): void {
    for (const request of this.requests) answerIfOverdue(request, now);
    this.requests = this.requests.filter((request) => request.resolve);
  }
}
