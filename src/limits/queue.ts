// Sends Postgres the requests that it has to decide. Only one call runs at a time, and the next call takes the requests
// that have arrived in the meantime.

import { setImmediate as nextTurn } from "node:timers/promises";
import { unavailable } from "../keys/failure.js";
import { MAX_WAITING } from "../lease/lease.js";
import type { Pools } from "../store/connection/pools.js";
import { type SpendResult, spendAndDraw, wasNotCommitted } from "../store/limits/spend.js";
import { Batch } from "./batch.js";
import type { Counter } from "./counter.js";
import type { Counters } from "./counters.js";
import { accept, type Decision, decideFromMemory, refuse } from "./decision.js";
import type { Refunds } from "./refunds.js";
import {
  answer,
  answerIfOverdue,
  type BatchedRequest,
  type SpendRequest,
  TIMED_OUT,
  WaitingRequests,
} from "./waiting-requests.js";

const TICK_MS = 50;

export interface SpendObserver {
  drew(counters: number): void;
  databaseFailed(error: unknown): void;
}

export interface Queue {
  /** Never rejects. */
  decide(request: SpendRequest): Promise<Decision>;
  /** Returns all reserved permits to Postgres. */
  close(): Promise<void>;
}

export function createQueue(pools: Pools, counters: Counters, refunds: Refunds, observer: SpendObserver): Queue {
  const waiting = new WaitingRequests();
  let sent: BatchedRequest[] = [];
  let running: Promise<void> | undefined;
  let isClosing = false;
  /** The counters from which this replica has reserved permits. */
  const holding = new Set<Counter>();

  const mustRelease = (counter: Counter, now: number): boolean => isClosing || now >= counter.validUntil;

  function buildBatch(now: number): Batch {
    const batch = new Batch();
    const requests = waiting.take(counters, now);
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

  // Times out overdue requests, and returns the reserved permits whose lease has ended.
  const ticker = setInterval(() => {
    const now = performance.now();
    waiting.dropOverdue(now);
    for (const { request } of sent) answerIfOverdue(request, now);
    if ([...holding].some((counter) => mustRelease(counter, now))) void run();
  }, TICK_MS).unref();

  return {
    decide(request) {
      if (waiting.length >= MAX_WAITING) return Promise.resolve(TIMED_OUT);
      void run();
      return waiting.add(request);
    },
    async close() {
      clearInterval(ticker);
      await running;
      isClosing = true;
      await run();
    },
  };
}
