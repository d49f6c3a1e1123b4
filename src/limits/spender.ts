// Spends a request's cost from all its limits, or from none. docs/limits.md explains the steps.
import { setTimeout as sleep } from "node:timers/promises";
import type { LiveKey } from "../keys/key.js";
import { DEADLINE_MS, LEASE_MS } from "../lease/lease.js";
import type { Pools } from "../store/connection/pools.js";
import { createCounters } from "./counters.js";
import { type Decision, decideFromMemory, PermitsHeldElsewhere } from "./decision.js";
import { createQueue, type SpendObserver } from "./queue.js";
import { createRefunds, type Refunds } from "./refunds.js";

export interface Spender extends Pick<Refunds, "refund"> {
  /**
   * Returns a promise only if Postgres has to be asked, and never rejects. A request waits for permits that other
   * replicas have reserved only if `isAlone`, because in a batch it would delay the other requests too.
   */
  spend(key: LiveKey, cost: number, now: number, isAlone: boolean): Decision | Promise<Decision>;
  /** Returns all reserved permits and pending refunds to Postgres. */
  close(): Promise<void>;
}

export function createSpender(pools: Pools, observer: SpendObserver): Spender {
  const counters = createCounters();
  const refunds = createRefunds(pools, observer.databaseFailed);
  const queue = createQueue(pools, counters, refunds, observer);

  return {
    spend(key, cost, now, isAlone) {
      const deadline = now + DEADLINE_MS;
      const retryIfHeldElsewhere = (decision: Decision): Decision | Promise<Decision> => {
        if (!isAlone || !(decision instanceof PermitsHeldElsewhere)) return decision;
        // Stop waiting early enough to leave time for the retry.
        const pause = Math.min(decision.heldUntil, deadline - LEASE_MS) - performance.now();
        return sleep(Math.max(0, pause)).then(() => queue.decide({ key, cost, deadline, skipCache: true }));
      };
      const known = decideFromMemory(counters.limitsOf(key, now), cost, now);
      return known
        ? retryIfHeldElsewhere(known)
        : queue.decide({ key, cost, deadline, skipCache: false }).then(retryIfHeldElsewhere);
    },
    refund: refunds.refund,
    close: () => queue.close().then(refunds.drain),
  };
}
