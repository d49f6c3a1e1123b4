import type { ReportUsageRequest, UsageReport } from "../../gen/strathon/auth/v1/usage_pb.js";
import { Failure, isOutage } from "../keys/failure.js";
import { isUuid } from "../keys/input.js";
import { digestOf, keyFromToken, matchDigest } from "../keys/token.js";
import { findJustEnded } from "../store/live-keys.js";
import type { Found } from "../verify/live-keys.js";
import type { Backend } from "./operation.js";

function find({ keys }: Backend, { key }: UsageReport): Found | Promise<Found> {
  const secret = keyFromToken(key);
  return secret instanceof Failure ? secret : keys.find(secret, performance.now());
}

/** Counts all that is valid, or rejects and counts nothing. A report is no use of the key, and spends from no limit. */
export async function reportUsage(backend: Backend, { reports }: ReportUsageRequest): Promise<void> {
  const findings = await Promise.all(reports.map((report) => find(backend, report)));
  const outage = findings.find(isOutage);
  if (outage) throw outage;

  // A client serves a key for up to a lease after it is revoked, and reports that up to a second later.
  const doubted = reports.filter(({ keyId }, index) => findings[index] instanceof Failure && isUuid(keyId));
  const ids = doubted.map(({ keyId }) => keyId);
  const ended = ids.length > 0 ? await findJustEnded(backend.pools.lookups, ids) : [];

  for (const [index, { key, keyId, accepted, forbidden, cost = accepted }] of reports.entries()) {
    const found = findings[index];
    const candidates = () => ended.filter(({ id }) => id === keyId);
    const owner = found instanceof Failure ? matchDigest(digestOf(key.trim()), candidates()) : found?.value;
    if (!owner) continue;
    const counts = backend.usage.countsOf(owner);
    counts.accepted += accepted;
    counts.forbidden += forbidden;
    counts.cost += Number(cost);
  }
}
