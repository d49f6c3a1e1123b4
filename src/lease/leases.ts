// The lease rules. The service uses them with Postgres as the source of answers, and the client uses them with the
// service as the source. A lease is counted from before its lookup was sent, so a slow response never extends it.
import { Failure, unavailable } from "../keys/failure.js";
import { type BatchPosition, createBatcher } from "./batcher.js";
import type { LeaseCache } from "./cache.js";
import { LEASE_MS, type Lease, MAX_WAITING } from "./lease.js";

const REFRESH_AHEAD_MS = 150;
/**
 * A request may join an identical lookup that was sent at most this long ago. It is short so that one stuck lookup
 * delays few requests, and it must not exceed LEASE_MS.
 */
const SHARE_MS = 100;
const OVERLOADED = unavailable(new Error(`more than ${MAX_WAITING} verifications are waiting`));

/** One lookup. `id` identifies the whole query in the cache, and must not contain a secret. */
export interface Lookup<Query> {
  id: string;
  query: Query;
}

/** A refusal, or a value and how long the source lets it be reused. */
export type Answer<T> = { value: T; leaseMs: number } | Failure;

export interface LeasesOptions<Query, T> {
  /** Returns one answer for each lookup, in order. Rejects if the source cannot answer. */
  lookUp(lookups: Lookup<Query>[]): Promise<Answer<T>[]>;
  cache: LeaseCache<T>;
  maxInFlight: number;
  maxQueueMs?: number;
  deadlineMs: number;
}

export interface Leases<Query, T> {
  /** Asks the source. The result is valid for this request, even if its lease has ended by the time it arrives. */
  fetch(id: string, query: Query): Promise<Lease<T> | Failure>;
  /** Like `fetch`, but never joins a lookup that another request started. */
  fetchAlone(id: string, query: Query): Promise<Lease<T> | Failure>;
  /** Whether a running lease ends so soon that the next should be fetched now, in the background. */
  needsRefresh(id: string, lease: Lease<T>, now: number): boolean;
}

export function createLeases<Query, T>(options: LeasesOptions<Query, T>): Leases<Query, T> {
  const { cache } = options;
  const pending = new Map<string, BatchPosition<Lookup<Query>, Lease<T> | Failure>>();
  const enqueue = createBatcher({ ...options, run });
  let waiting = 0;

  async function run(lookups: Lookup<Query>[], sentAt: number): Promise<(Lease<T> | Failure)[]> {
    const answers = await options.lookUp(lookups);
    const now = performance.now();
    return lookups.map(({ id }, index) => {
      const answer = answers[index] ?? unavailable(new Error("an answer is missing"));
      if (answer instanceof Failure) {
        // Refusals are not cached, so a new key works everywhere at once, and invalid keys cannot fill memory.
        cache.delete(id);
        return answer;
      }
      const lease = { value: answer.value, until: sentAt + Math.min(answer.leaseMs, LEASE_MS) };
      cache.set(id, lease, now);
      return lease;
    });
  }

  function findSharedLookup(id: string, now: number): BatchPosition<Lookup<Query>, Lease<T> | Failure> | undefined {
    const position = pending.get(id);
    return position && now - position.batch.sentAt < SHARE_MS ? position : undefined;
  }

  async function ask(id: string, query: Query, mayShare: boolean): Promise<Lease<T> | Failure> {
    if (waiting >= MAX_WAITING) return OVERLOADED;
    const arrivedAt = performance.now();
    const shared = mayShare ? findSharedLookup(id, arrivedAt) : undefined;
    const position = shared ?? enqueue({ id, query });
    pending.set(id, position);
    waiting++;
    const results = await position.batch.results;
    waiting--;
    if (pending.get(id) === position) pending.delete(id);

    const result = results instanceof Failure ? results : (results[position.index] ?? unavailable());
    // A request that joined a lookup in flight may use it only if it arrived within the lease.
    return !shared || result instanceof Failure || arrivedAt <= result.until ? result : ask(id, query, true);
  }

  return {
    fetch: (id, query) => ask(id, query, true),
    fetchAlone: (id, query) => ask(id, query, false),
    needsRefresh: (id, { until, isRenewed }, now) =>
      !isRenewed && until - now < REFRESH_AHEAD_MS && !findSharedLookup(id, now),
  };
}
