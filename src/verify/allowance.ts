// What one replica holds and knows of one limit. Times are readings of `performance.now()`.
import type { Failure } from "../keys/failure.js";
import { type LimitState, windowSecondsOf } from "../keys/limit-state.js";
import type { Limit } from "../keys/limits.js";
import { LEASE_MS } from "../lease/lease.js";
import type { Draw, Drawn } from "../store/limits.js";

/** The database's clock may run up to 5% faster than ours. */
const DRIFT = 0.95;
/** A limit with fewer requests in about the last lease is quiet, and nothing is drawn ahead for it. */
const BUSY = 4;
/** With fewer permits left, nothing is drawn ahead. */
const FEW = 64;

export class Allowance {
  readonly meterId: string;
  readonly limit: Limit;
  readonly project: boolean;

  /** Drawn and not yet spent. */
  permits = 0;
  /** What the last draw left in the database. */
  undrawn: number;
  /** The permits, and a lack of them, count until then: for a lease, and never past their window. */
  until = -Infinity;
  /** When the last draw was sent, and when its result came. */
  askedAt = -Infinity;
  knownAt = -Infinity;
  /** The window has ended by then. */
  endsAt = Infinity;
  /** Whether the last draw gave more than was needed. */
  isAhead = false;
  drawing: Promise<Failure | undefined> | undefined;

  private heldUntil = -Infinity;
  private resetsAt: number | null = null;
  private windowSeconds: number | undefined;
  private need = 0;
  private smallest = Infinity;
  /** What was spent lately, and by how many requests. Both fade with each draw. */
  private spent = 0;
  private requests = 0;

  constructor(meterId: string, limit: Limit, project: boolean) {
    this.meterId = meterId;
    this.limit = limit;
    this.project = project;
    this.undrawn = limit.amount;
  }

  covers(cost: number, now: number): boolean {
    return now < this.until && this.permits >= cost;
  }

  /** As of the last draw, however long ago that was. */
  remaining(now: number): number {
    return now < this.endsAt ? this.permits + this.undrawn : this.limit.amount;
  }

  /** Whether the requests that wait already would leave too little. */
  isOverbooked(cost: number, now: number): boolean {
    return this.need + cost > this.remaining(now);
  }

  /** Until when permits may come back that would make up the cost. Far more than remains is never held. */
  hopeUntil(cost: number, now: number): number {
    return cost <= Math.min(this.limit.amount, 2 * this.remaining(now) + FEW) ? this.heldUntil : -Infinity;
  }

  spend(cost: number): void {
    this.permits -= cost;
    this.spent += cost;
    if (cost > 0) this.requests++;
  }

  /** Adds a waiting request to the next draw. */
  want(cost: number): void {
    if (cost === 0 || cost > this.limit.amount) return;
    this.need = Math.min(this.need + cost, this.limit.amount);
    this.smallest = Math.min(this.smallest, cost);
  }

  /** The waiting requests are about to look again, and say what they still want. */
  endDraw(): void {
    this.drawing = undefined;
    this.need = 0;
    this.smallest = Infinity;
  }

  /** Every draw gives back all that is held. It is gone from here at once, so nothing can be given back twice. */
  toDraw(now: number): Draw {
    const { meterId, limit, need, resetsAt, permits: unused } = this;
    this.undrawn += unused;
    this.permits = 0;
    const ahead = need > 0 && this.requests >= BUSY ? Math.min(Math.floor(this.spent), limit.amount) : 0;
    const fading = Math.exp(Math.min(0, this.knownAt - now) / LEASE_MS);
    this.spent *= fading;
    this.requests *= fading;
    const smallest = Math.min(this.smallest, need);
    return { meterId, per: limit.per, amount: limit.amount, need, smallest, ahead, unused, resetsAt };
  }

  receive([granted, undrawn, resetsAt, resetsInMs, heldMs]: Drawn, draw: Draw, sentAt: number, now: number): void {
    // A result that outlived its deadline may have been overtaken.
    if (sentAt < this.askedAt) return;
    const leftMs = resetsInMs ?? Infinity;
    this.permits = granted;
    this.undrawn = undrawn;
    this.until = Math.min(now + LEASE_MS, sentAt + (leftMs - 1) * DRIFT);
    this.askedAt = sentAt;
    this.knownAt = now;
    this.endsAt = now + leftMs;
    // A second is over too soon to wait for anything.
    this.heldUntil = heldMs > 0 && this.limit.per !== "second" ? now + heldMs : -Infinity;
    this.isAhead = granted > draw.need;
    this.resetsAt = resetsAt;
    this.windowSeconds = windowSecondsOf(this.limit.per, resetsAt ?? 0);
  }

  stateAt(now: number): LimitState {
    const { limit, project, windowSeconds } = this;
    const leftMs = Math.max(1, Math.round(this.endsAt - now));
    const resetSeconds = windowSeconds && Math.ceil(leftMs / 1000);
    const remaining = this.remaining(now);
    return { amount: limit.amount, per: limit.per, project, remaining, windowSeconds, resetSeconds };
  }
}
