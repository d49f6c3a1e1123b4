// Queues the requests that Postgres has to decide. Only one call runs at a time, and the next call takes the requests
// that have arrived in the meantime.
import { setImmediate as nextTurn } from "node:timers/promises";
import { unavailable } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import { MAX_WAITING } from "../lease/lease.js";
import type { Pools } from "../store/connection/pools.js";
import { type SpendResult, spendAndDraw, wasNotCommitted } from "../store/limits/spend.js";
import { Batch } from "./batch.js";
import type { Counter } from "./counter.js";
import type { AppliedLimit, Counters } from "./counters.js";
import { accept, type Decision, decideFromMemory, refuse } from "./decision.js";
import type { Refunds } from "./refunds.js";

/** With this many requests in each call, a full queue is decided in time even if Postgres is 150 ms away. */
const MAX_REQUESTS = MAX_WAITING / 4;
/**
 * Starting a period is slow. When all monthly limits reset at once, a much larger call could time out on every attempt.
 */
const MAX_NEW_PERIODS = 1000;
const TICK_MS = 50;
const TIMED_OUT = unavailable(new Error("Postgres did not decide on the limits in time"));

export interface SpendObserver {
  drew(counters: number): void;
  databaseFailed(error: unknown): void;
}

export interface SpendRequest {
  key: LiveKey;
  cost: number;
  /** If there is no decision by then, the answer is 503. */
  deadline: number;
  /** If true, Postgres decides the request even if the cached counters could. */
  skipCache: boolean;
}

interface QueuedRequest extends SpendRequest {
  /** Undefined once the request has been answered. */
  resolve: ((decision: Decision) => void) | undefined;
}

interface BatchedRequest {
  request: QueuedRequest;
  limits: AppliedLimit[];
}

export interface Queue {
  /** Never rejects. */
  decide(request: SpendRequest): Promise<Decision>;
  /** Returns all reserved permits to Postgres. */
  close(): Promise<void>;
}

function answer(request: QueuedRequest, decision: Decision): void {
  request.resolve?.(decision);
  request.resolve = undefined;
}

export function createQueue(pools: Pools, counters: Counters, refunds: Refunds, observer: SpendObserver): Queue {
  let waiting: QueuedRequest[] = [];
  let sent: BatchedRequest[] = [];
  let running: Promise<void> | undefined;
  let isClosing = false;
  const holding = new Set<Counter>();

  const mustRelease = (counter: Counter, now: number): boolean => isClosing || now >= counter.validUntil;

  function takeRequests(now: number): BatchedRequest[] {
    const taken: BatchedRequest[] = [];
    let newPeriods = 0;
    for (const request of waiting) {
      const limits = counters.limitsOf(request.key, now);
      for (const { counter } of limits) if (counter.mayStartPeriod(now)) newPeriods++;
      if (taken.push({ request, limits }) === MAX_REQUESTS || newPeriods >= MAX_NEW_PERIODS) break;
    }
    waiting.splice(0, taken.length);
    return taken;
  }

  function buildBatch(now: number): Batch {
    const batch = new Batch();
    const requests = takeRequests(now);
    // The previous call may have reserved permits. Spend those first, because a counter that is added to the batch
    // gives up its permits.
    for (const { request, limits } of requests) {
      const decision = request.skipCache ? undefined : decideFromMemory(limits, request.cost, now);
      if (decision) answer(request, decision);
    }
    sent = requests.filter(({ request }) => request.resolve);
    for (const { request, limits } of sent) batch.addRequest(limits, request.cost);
    for (const counter of holding) if (mustRelease(counter, now)) batch.addCounter(counter);
    for (const counter of batch.counters()) holding.delete(counter);
    batch.addDraws(now);
    return batch;
  }

  /**
   * Replays the requests in the order in which Postgres decided them, so that each sees the same counts as it did
   * there.
   */
  function answerAll(batch: Batch, result: SpendResult, sentAt: number): void {
    const now = performance.now();
    batch.updateCounters(result, sentAt, now);
    const refused = new Set(result.refused);
    const decided = sent.map(({ request, limits }, index) => ({
      request,
      decision: refused.has(index + 1) ? refuse(limits, request.cost, now) : accept(limits, request.cost, now),
    }));
    // Answer after the next call has been sent, so that Postgres works on that call while the responses are written. A
    // request that has timed out by then is refunded.
    setImmediate(() => {
      for (const { request, decision } of decided) {
        if (request.resolve) answer(request, decision);
        else if (Array.isArray(decision)) refunds.refund(decision, request.cost);
      }
    });
    for (const counter of batch.counters()) if (counter.isHolding()) holding.add(counter);
  }

  async function send(): Promise<void> {
    const sentAt = performance.now();
    counters.forgetIdle(sentAt);
    const batch = buildBatch(sentAt);
    if (batch.call.counters.length === 0) return;
    observer.drew(batch.call.counters.length);
    try {
      answerAll(batch, await spendAndDraw(pools.draws, batch.call), sentAt);
    } catch (error) {
      observer.databaseFailed(error);
      for (const { request } of sent) answer(request, unavailable(error));
      if (wasNotCommitted(error)) refunds.retry(batch.call.giveBacks);
    }
    sent = [];
  }

  async function sendAll(): Promise<void> {
    do await send();
    while (waiting.length > 0);
    running = undefined;
  }

  /** Starts sending at the end of this turn of the event loop, so that requests which arrive together share a call. */
  function run(): Promise<void> {
    running ??= nextTurn().then(sendAll);
    return running;
  }

  const ticker = setInterval(() => {
    const now = performance.now();
    for (const request of [...waiting, ...sent.map((each) => each.request)]) {
      if (now >= request.deadline) answer(request, TIMED_OUT);
    }
    waiting = waiting.filter((request) => request.resolve);
    if ([...holding].some((counter) => mustRelease(counter, now))) void run();
  }, TICK_MS).unref();

  return {
    decide({ key, cost, deadline, skipCache }) {
      if (waiting.length >= MAX_WAITING) return Promise.resolve(TIMED_OUT);
      void run();
      // A retry has little time left before its deadline, so it goes to the front of the queue.
      return new Promise((resolve) =>
        waiting[skipCache ? "unshift" : "push"]({ key, cost, deadline, skipCache, resolve }),
      );
    },
    async close() {
      clearInterval(ticker);
      await running;
      isClosing = true;
      await run();
    },
  };
}
