// What one replica knows of one counter in Postgres, and the permits that it holds of it.
// Times are readings of `performance.now()`.
import { windowSecondsOf } from "../keys/limit-state.js";
import { PERIOD_PERS, type Per } from "../keys/limits.js";
import { LEASE_MS } from "../lease/lease.js";
import type { CounterId, GiveBack, SpendResult, WindowEnd } from "../store/limits/spend.js";

/** The database's clock may run up to 5% faster than ours. */
const DRIFT = 0.95;
/** A counter is busy once it has accepted this many requests in about the last lease. */
const BUSY = 4;

export class Counter implements CounterId {
  readonly meterId: string;
  readonly per: Per;

  /** All that follows may be relied on until then: for a lease, and never past the end of the window. */
  validUntil = -Infinity;
  /** What is spent, or is held by other replicas. */
  used = 0;
  /** At most this much of `used` may come back from other replicas, and it will have by `heldUntil`. */
  heldElsewhere = 0;
  heldUntil = 0;
  windowEnd: WindowEnd = null;
  windowSeconds: number | undefined;
  /** The window has ended by then. */
  resetsAt = Infinity;
  /** When Postgres last answered, or else when this was made. */
  updatedAt: number;

  /** Postgres counts these as used, so this replica may spend them without asking. */
  private permits = 0;
  /** The amount that the permits were drawn under. They are no good for a limit with a lower one. */
  private permitsAmount = 0;
  private drawnAhead = 0;
  /** Both fade with time. */
  private recentCost = 0;
  private recentRequests = 0;

  constructor(meterId: string, per: Per, now: number) {
    this.meterId = meterId;
    this.per = per;
    this.updatedAt = now;
  }

  left(amount: number): number {
    return Math.max(0, amount - this.used);
  }

  hasPermits(cost: number, amount: number): boolean {
    return cost === 0 || (cost <= this.permits && amount >= this.permitsAmount);
  }

  spend(cost: number): void {
    this.permits -= cost;
    this.used += cost;
    this.recentCost += cost;
    if (cost > 0) this.recentRequests++;
  }

  /** How many permits to ask for ahead: about a lease of traffic if it is busy, and otherwise none. */
  permitsWanted(now: number): number {
    const fading = Math.exp(Math.min(0, this.updatedAt - now) / LEASE_MS);
    const wanted = this.recentRequests >= BUSY && fading > 0.1 ? Math.floor(this.recentCost) : 0;
    this.recentCost *= fading;
    this.recentRequests *= fading;
    return wanted;
  }

  /** Whether this is a day, a week or a month that is not known to be running. */
  mayStartPeriod(now: number): boolean {
    return (this.windowEnd === null || now >= this.resetsAt) && PERIOD_PERS.includes(this.per);
  }

  isHolding(): boolean {
    return this.permits > 0 || this.drawnAhead > 0;
  }

  /** The permits are gone from here at once, so they can be neither spent nor given back a second time. */
  release(): GiveBack {
    const { meterId, per, windowEnd, permits: unused, drawnAhead: held } = this;
    this.permits = 0;
    this.drawnAhead = 0;
    return { meterId, per, windowEnd, unused, held };
  }

  /** All that the call took for this replica arrives as permits. The requests that it accepted then spend theirs. */
  update(result: SpendResult, index: number, amount: number, sentAt: number, now: number): void {
    this.used = result.usedBefore[index] as number;
    this.permits = (result.usedAfter[index] as number) - this.used;
    this.permitsAmount = amount;
    const [heldElsewhere = 0, drawnAhead = 0, heldMs = 0] = result.holds?.[index + 1] ?? [];
    this.heldElsewhere = heldElsewhere;
    this.drawnAhead = drawnAhead;
    this.heldUntil = now + heldMs;
    this.windowEnd = result.windowEnds[index] as WindowEnd;
    this.windowSeconds = result.windowSeconds?.[index + 1] ?? windowSecondsOf(this.per, this.windowEnd ?? 0);
    const windowMs = this.windowEnd === null ? Infinity : (this.windowEnd - result.now) * 1000;
    this.resetsAt = now + windowMs;
    this.validUntil = sentAt + Math.min(LEASE_MS, (windowMs - 1) * DRIFT);
    this.updatedAt = now;
  }
}
