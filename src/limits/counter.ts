// One replica's view of one limit counter in Postgres, and the permits that it has reserved from it. A permit is one
// unit of a limit. All times are readings of `performance.now()`.
import { windowSecondsOf } from "../keys/limit-state.js";
import { PERIOD_PERS, type Per } from "../keys/limits.js";
import { LEASE_MS } from "../lease/lease.js";
import type { CounterId, GiveBack, SpendResult, WindowEnd } from "../store/limits/spend.js";

/** The database's clock may run up to 5% faster than ours. */
const CLOCK_DRIFT_FACTOR = 0.95;
/** A counter is busy once it has accepted this many requests within roughly the last LEASE_MS. */
const BUSY_REQUESTS = 4;

export class Counter implements CounterId {
  readonly meterId: string;
  readonly per: Per;

  /**
   * The fields below may be relied on until this time, which is at most one lease away and never past the window's end.
   */
  validUntil = -Infinity;
  /** How much has been spent, plus what other replicas have reserved. */
  used = 0;
  /**
   * The part of `used` that other replicas have reserved. Whatever they do not spend will be returned by `heldUntil`.
   */
  heldElsewhere = 0;
  heldUntil = 0;
  windowEnd: WindowEnd = null;
  windowSeconds: number | undefined;
  /** The time by which the window will have ended. */
  resetsAt = Infinity;
  /** When Postgres last answered for this counter or, before that, when this object was created. */
  updatedAt: number;

  /** Postgres counts these as used, so this replica may spend them without asking. */
  private permits = 0;
  /** The limit amount that the permits were reserved against. A limit with a lower amount cannot use them. */
  private permitsAmount = 0;
  private reserved = 0;
  /** This and `recentRequests` measure recent traffic, and decay exponentially. */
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

  /** How many permits to reserve: enough for about one lease of traffic if the counter is busy, and otherwise none. */
  permitsWanted(now: number): number {
    const decay = Math.exp(Math.min(0, this.updatedAt - now) / LEASE_MS);
    const wanted = this.recentRequests >= BUSY_REQUESTS && decay > 0.1 ? Math.floor(this.recentCost) : 0;
    this.recentCost *= decay;
    this.recentRequests *= decay;
    return wanted;
  }

  /**
   * Whether spending could start a new period: the limit is daily, weekly or monthly, and has no known current window.
   */
  mayStartPeriod(now: number): boolean {
    return (this.windowEnd === null || now >= this.resetsAt) && PERIOD_PERS.includes(this.per);
  }

  isHolding(): boolean {
    return this.permits > 0 || this.reserved > 0;
  }

  /** Gives up the reserved permits. They are cleared at once, so they cannot be spent or returned a second time. */
  release(): GiveBack {
    const { meterId, per, windowEnd, permits: unused, reserved: held } = this;
    this.permits = 0;
    this.reserved = 0;
    return { meterId, per, windowEnd, unused, held };
  }

  /**
   * Applies the result of a call. Everything that the call took for this replica is first added as permits, and each
   * request that the call accepted then spends its share of them.
   */
  update(result: SpendResult, index: number, amount: number, sentAt: number, now: number): void {
    this.used = result.usedBefore[index] as number;
    this.permits = (result.usedAfter[index] as number) - this.used;
    this.permitsAmount = amount;
    const [heldElsewhere = 0, reserved = 0, heldMs = 0] = result.holds?.[index + 1] ?? [];
    this.heldElsewhere = heldElsewhere;
    this.reserved = reserved;
    this.heldUntil = now + heldMs;
    this.windowEnd = result.windowEnds[index] as WindowEnd;
    this.windowSeconds = result.windowSeconds?.[index + 1] ?? windowSecondsOf(this.per, this.windowEnd ?? 0);
    const windowMs = this.windowEnd === null ? Infinity : (this.windowEnd - result.now) * 1000;
    this.resetsAt = now + windowMs;
    this.validUntil = sentAt + Math.min(LEASE_MS, (windowMs - 1) * CLOCK_DRIFT_FACTOR);
    this.updatedAt = now;
  }
}
