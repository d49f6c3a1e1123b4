import type { ReportUsageRequest, UsageReport } from "../../gen/strathon/auth/v1/usage_pb.js";
import { Failure, INVALID_KEY, isOutage } from "../keys/failure.js";
import { isUuid } from "../keys/input.js";
import { keyFromToken } from "../keys/token.js";
import type { JustEnded } from "../verify/just-ended.js";
import type { Backend } from "./operation.js";

async function ownerOf({ keys, justEnded }: Backend, { key, keyId }: UsageReport): ReturnType<JustEnded> {
  const secret = keyFromToken(key);
  if (secret instanceof Failure) return secret;
  const found = await keys.find(secret, performance.now());
  if (found === INVALID_KEY && isUuid(keyId)) return justEnded(secret, keyId.toLowerCase());
  return found instanceof Failure ? found : found.value;
}

/** Counts all that is valid, or rejects and counts nothing. A report is no use of the key, and spends from no limit. */
export async function reportUsage(backend: Backend, { reports }: ReportUsageRequest): Promise<void> {
  const owners = await Promise.all(reports.map((report) => ownerOf(backend, report)));
  const outage = owners.find(isOutage);
  if (outage) throw outage;

  for (const [index, { accepted, forbidden, cost = accepted }] of reports.entries()) {
    const owner = owners[index];
    if (!owner || owner instanceof Failure) continue;
    const counts = backend.usage.countsOf(owner);
    counts.accepted += accepted;
    counts.forbidden += forbidden;
    counts.cost += Number(cost);
  }
}
