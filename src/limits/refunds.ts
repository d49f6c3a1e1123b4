// Returns to the counters what was taken for nothing. It has calls of its own, so that trying again fails no request.
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Pools } from "../store/connection/pools.js";
import { emptyCall, type GiveBack, type SpendCall, spendAndDraw, wasNotCommitted } from "../store/limits/spend.js";
import type { CounterState } from "./decision.js";

const RETRY_AFTER_MS = 2000;

export interface Refunds {
  /** For a request that was accepted, and then got a 503 all the same. */
  refund(limits: CounterState[], cost: number): void;
  /** For give-backs that went with a call which did not commit. */
  retry(giveBacks: GiveBack[]): void;
  /** Resolves when nothing is left to give back. */
  drain(): Promise<void>;
}

function toCall(giveBacks: GiveBack[]): SpendCall {
  const call = emptyCall();
  const places = new Map<string, number>();
  for (const giveBack of giveBacks) {
    const name = giveBack.meterId + giveBack.per;
    const counter = places.get(name) ?? call.counters.push(giveBack);
    places.set(name, counter);
    call.giveBacks.push({ ...giveBack, counter });
  }
  return call;
}

export function createRefunds(pools: Pools, onFault: (error: unknown) => void): Refunds {
  let pending: GiveBack[] = [];
  let running: Promise<void> | undefined;

  async function sendAll(): Promise<void> {
    while (pending.length > 0) {
      const giveBacks = pending.splice(0);
      await spendAndDraw(pools.draws, toCall(giveBacks)).catch(async (error: unknown) => {
        onFault(error);
        // Giving back twice would let a limit overshoot. So in doubt, the permits stay spent.
        if (wasNotCommitted(error)) pending = giveBacks.concat(pending);
        await sleep(RETRY_AFTER_MS, undefined, { ref: false });
      });
    }
    running = undefined;
  }

  function add(giveBacks: GiveBack[]): void {
    for (const giveBack of giveBacks) pending.push(giveBack);
    running ??= nextTurn().then(sendAll);
  }

  return {
    refund(limits, cost) {
      if (cost > 0)
        add(limits.map(({ meterId, per, windowEnd }) => ({ meterId, per, windowEnd, unused: cost, held: 0 })));
    },
    retry: add,
    drain: async () => running,
  };
}
