import type { UsageReport } from "../../gen/strathon/auth/v1/usage_pb.js";
import { Failure, INVALID_KEY, isOutage } from "../keys/failure.js";
import { isUuid } from "../keys/input.js";
import { keyFromToken } from "../keys/token.js";
import { whenAll } from "../verify/event-loop-turn.js";
import type { Backend } from "./backend.js";

/** The key that a report is for: a live key with its lease, or a key that has only just stopped working. */
type Owner = Awaited<ReturnType<Backend["keys"]["find"] | Backend["findRecentlyEndedKey"]>>;

/** Returns a promise only if Postgres has to be asked. Nearly all reports are for keys that are cached. */
function ownerOf(
  { keys, findRecentlyEndedKey }: Backend,
  { key, keyId }: UsageReport,
  now: number,
): Owner | Promise<Owner> {
  const secret = keyFromToken(key);
  if (secret instanceof Failure) return secret;
  const lookup = keys.find(secret, now, false);
  if (!(lookup instanceof Promise)) return lookup;
  return lookup.then<Owner>((found) =>
    found === INVALID_KEY && isUuid(keyId) ? findRecentlyEndedKey(secret, keyId.toLowerCase()) : found,
  );
}

/**
 * Counts every report that has a valid key. In an outage, it rejects and counts none. Reports never spend from limits.
 */
export async function reportUsage(backend: Backend, reports: UsageReport[]): Promise<void> {
  const now = performance.now();
  const owners = await whenAll(reports.map((report) => ownerOf(backend, report, now)));
  const outage = owners.find(isOutage);
  if (outage) throw outage;

  const { usage } = backend;
  for (const [index, { accepted, forbidden, cost = accepted, used }] of reports.entries()) {
    const owner = owners[index];
    if (!owner || owner instanceof Failure) continue;
    // Do not update the last use of a key that has stopped working, or it would appear to have worked afterwards.
    const isLive = "value" in owner;
    const key = isLive ? owner.value : owner;
    const counts = used && isLive ? usage.note(key) : usage.countsOf(key);
    counts.accepted += accepted;
    counts.forbidden += forbidden;
    counts.cost += Number(cost);
  }
}
