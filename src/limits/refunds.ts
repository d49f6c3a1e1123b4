// Returns permits that were taken but not used. It makes its own calls to Postgres, so that retrying a refund cannot
// make a request fail.

import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Pools } from "../store/connection/pools.js";
import { type GiveBack, type SpendCall, spendAndDraw, wasNotCommitted } from "../store/limits/spend.js";
import { CallBuilder } from "./call-builder.js";
import type { CounterState } from "./decision.js";

const RETRY_AFTER_MS = 2000;

export interface Refunds {
  /** Refunds a request that its limits accepted, but that then failed with 503. */
  refund(limits: CounterState[], cost: number): void;
  /** Sends again the permits that were being returned by a call that did not commit. */
  retry(giveBacks: GiveBack[]): void;
  /** Resolves when nothing is left to give back. */
  drain(): Promise<void>;
}

function toCall(giveBacks: GiveBack[]): SpendCall {
  const builder = new CallBuilder<string>();
  for (const giveBack of giveBacks) builder.addGiveBack(giveBack.meterId + giveBack.per, giveBack);
  return builder.call;
}

export function createRefunds(pools: Pools, onFault: (error: unknown) => void): Refunds {
  let pending: GiveBack[] = [];
  let running: Promise<void> | undefined;

  async function sendAll(): Promise<void> {
    while (pending.length > 0) {
      const giveBacks = pending.splice(0);
      await spendAndDraw(pools.draws, toCall(giveBacks)).catch(async (error: unknown) => {
        onFault(error);
        // Returning permits twice would let a limit be exceeded, so they stay spent if the call may have committed.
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
