// Claims the webhook streams that are due, and gives each a turn at delivering its events. The turns run concurrently.
import type { Sql } from "postgres";
import { type Claim, claimDueStreams, renewClaims } from "../../store/audit/stream-claims.js";
import type { Pools } from "../../store/connection/pools.js";
import { type DeliveryContext, TURN_MS, takeTurn } from "./turn.js";

/**
 * How many turns may run at once for fast streams. Slow streams get the same number. A turn that has run past TURN_MS
 * is only waiting for its endpoint, and does not count. Such turns cannot pile up, because each attempt has a timeout.
 */
const MAX_CONCURRENT_TURNS = 50;
const RENEW_EVERY_MS = 500;

/** Returns a function to call every second, and also whenever `onRoom` reports that another turn could start. */
export function createScheduler(
  pools: Pools,
  settings: Omit<DeliveryContext, "query">,
  onRoom: () => void,
): () => Promise<void> {
  const startTimes = new Map<Claim, number>();
  let renewedAt = 0;
  let lastQuery: Promise<unknown> = Promise.resolve();

  /** Runs the streams' queries one at a time, so that the pool always has a connection left for sealing. */
  function query<T>(work: (pool: Sql) => Promise<T>): Promise<T> {
    const result = lastQuery.then(() => work(pools.audit));
    lastQuery = result.catch(() => {});
    return result;
  }

  function freeSlots(isSlow: boolean): number {
    const since = performance.now() - TURN_MS;
    return (
      MAX_CONCURRENT_TURNS -
      [...startTimes].filter(([claim, startedAt]) => claim.isSlow === isSlow && startedAt > since).length
    );
  }

  async function run(claim: Claim): Promise<void> {
    startTimes.set(claim, performance.now());
    const overrun = setTimeout(onRoom, TURN_MS + 1);
    await takeTurn(claim, { ...settings, query }).catch(settings.observer.databaseFailed);
    clearTimeout(overrun);
    startTimes.delete(claim);
    onRoom();
  }

  return async () => {
    if (startTimes.size > 0 && performance.now() - renewedAt > RENEW_EVERY_MS) {
      renewedAt = performance.now();
      await query((pool) => renewClaims(pool, [...startTimes.keys()]));
    }
    const claims = await query((pool) => claimDueStreams(pool, { fast: freeSlots(false), slow: freeSlots(true) }));
    for (const claim of claims) void run(claim);
  };
}
