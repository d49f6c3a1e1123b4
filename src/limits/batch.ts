// Builds one call to Postgres: the requests to decide, the permits to return, and the permits to reserve.

import type { SpendResult } from "../store/limits/spend.js";
import { CallBuilder } from "./call-builder.js";
import type { Counter } from "./counter.js";
import type { AppliedLimit } from "./counters.js";

export class Batch extends CallBuilder<Counter> {
  /** For each counter, the lowest limit amount among the batch's requests. Permits are reserved against that amount. */
  private readonly amounts: number[] = [];

  counters(): Iterable<Counter> {
    return this.positions.keys();
  }

  /**
   * Adds the counter and returns its position in the call, counted from 1. All its reserved permits go back with the
   * call, so that no request is refused because of permits that this replica holds itself.
   */
  addCounter(counter: Counter): number {
    const position = this.positionOf(counter, counter);
    if (position > this.amounts.length) this.amounts.push(Infinity);
    if (counter.isHolding()) this.addGiveBack(counter, counter.release());
    return position;
  }

  addRequest(limits: AppliedLimit[], cost: number): void {
    this.call.costs.push(cost);
    this.call.limitCounts.push(limits.length);
    for (const { counter, amount } of limits) {
      const position = this.addCounter(counter);
      this.call.limitCounters.push(position);
      this.call.limitAmounts.push(amount);
      this.amounts[position - 1] = Math.min(amount, this.amounts[position - 1] as number);
    }
  }

  /** Asks to reserve permits for the busy counters. Call this after everything else has been added. */
  addDraws(now: number): void {
    for (const [counter, position] of this.positions) {
      const amount = this.amounts[position - 1] as number;
      const wanted = Math.min(counter.permitsWanted(now), amount);
      if (wanted > 0 && amount < Infinity) this.call.draws.push({ counter: position, amount, wanted });
    }
  }

  updateCounters(result: SpendResult, sentAt: number, now: number): void {
    for (const [counter, position] of this.positions) {
      counter.update(result, position - 1, this.amounts[position - 1] as number, sentAt, now);
    }
  }
}
