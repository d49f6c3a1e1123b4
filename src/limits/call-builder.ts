import type { CounterId, GiveBack, SpendCall } from "../store/limits/spend.js";

/** Builds a SpendCall, in which each counter must appear only once. Counters with the same `Id` are the same counter. */
export class CallBuilder<Id> {
  readonly call: SpendCall = {
    counters: [],
    costs: [],
    limitCounts: [],
    limitCounters: [],
    limitAmounts: [],
    giveBacks: [],
    draws: [],
  };
  protected readonly positions = new Map<Id, number>();

  /** Adds the counter if it is new, and returns its position in the call, counted from 1. */
  positionOf(id: Id, counter: CounterId): number {
    const known = this.positions.get(id);
    if (known) return known;
    const position = this.call.counters.push(counter);
    this.positions.set(id, position);
    return position;
  }

  addGiveBack(id: Id, giveBack: GiveBack): void {
    this.call.giveBacks.push({ ...giveBack, counter: this.positionOf(id, giveBack) });
  }
}
