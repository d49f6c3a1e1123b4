// Finds the addresses of webhook hosts. Node runs only two system lookups at a time, and one cannot be cancelled, so a
// name with slow DNS could hold up other streams and new connections to Postgres.
import type { LookupAddress } from "node:dns";
import { lookup } from "node:dns/promises";
import type { LookupFunction } from "node:net";

const REFRESH_AFTER_MS = 30_000;
const MAX_NAMES = 10_000;

type Resolve = (name: string) => Promise<LookupAddress[]>;

interface Entry {
  /** The result of the latest lookup. A failed lookup removes it. */
  addresses?: LookupAddress[];
  foundAt: number;
  pending?: Promise<LookupAddress[]>;
}

/**
 * Looks up one name at a time. For a cached name, it returns the addresses at once and refreshes them in the
 * background.
 */
export function createCachedResolver(resolve: Resolve, refreshAfterMs = REFRESH_AFTER_MS): Resolve {
  const entries = new Map<string, Entry>();
  let lastLookup: Promise<unknown> = Promise.resolve();

  function refresh(name: string, entry: Entry): Promise<LookupAddress[]> {
    const pending = lastLookup.then(() => resolve(name));
    lastLookup = pending.then(
      (addresses) => entries.set(name, { addresses, foundAt: performance.now() }),
      () => entries.delete(name),
    );
    if (entries.size >= MAX_NAMES) entries.clear();
    entries.set(name, { ...entry, pending });
    return pending;
  }

  return async (name) => {
    const entry = entries.get(name) ?? { foundAt: 0 };
    if (entry.addresses && performance.now() - entry.foundAt < refreshAfterMs) return entry.addresses;
    const pending = entry.pending ?? refresh(name, entry);
    return entry.addresses ?? pending;
  };
}

const resolveCached = createCachedResolver((name) => lookup(name, { all: true }));

/** For a connection with `autoSelectFamily`, which asks for all of a name's addresses. */
export const lookUpHost: LookupFunction = (name, _options, done) => {
  resolveCached(name).then(
    (addresses) => done(null, addresses),
    (error: NodeJS.ErrnoException) => done(error, []),
  );
};
