// Finds keys that have only just stopped working, so that their last usage reports still count. A client can accept a
// key for up to a lease after it is revoked, and reports that usage up to a second later.
import { Failure } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import { digestOf, matchDigest } from "../keys/secret.js";
import { createBatcher } from "../lease/batcher.js";
import { DEADLINE_MS } from "../lease/lease.js";
import type { Pools } from "../store/connection/pools.js";
import { findRecentlyEndedKeys } from "../store/live-keys.js";

/** Finds the key if it has this secret and this id, and has only just stopped working. A Failure means an outage. */
export type FindRecentlyEndedKey = (
  secret: string,
  id: string,
) => Promise<Pick<LiveKey, "id" | "projectId"> | Failure | undefined>;

/** Anyone can trigger this lookup, so it uses at most one connection, from a pool that verification does not need. */
export function createRecentlyEndedKeyFinder(pools: Pools): FindRecentlyEndedKey {
  const enqueue = createBatcher({
    async run(ids: string[]) {
      const byId = new Map((await findRecentlyEndedKeys(pools.management, ids)).map((key) => [key.id, [key]]));
      return ids.map((id) => byId.get(id));
    },
    maxInFlight: 1,
    deadlineMs: DEADLINE_MS,
  });
  return async (secret, id) => {
    const { batch, index } = enqueue(id);
    const results = await batch.results;
    return results instanceof Failure ? results : matchDigest(digestOf(secret), results[index]);
  };
}
