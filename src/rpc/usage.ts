import { type Timestamp, timestampFromMs, timestampMs } from "@bufbuild/protobuf/wkt";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { checkId } from "../keys/input.js";
import { fromMillis } from "../keys/time.js";
import { type Counts, checkSpan, daysOf, intervalsOf, type Period } from "../keys/usage.js";
import { getKey } from "../store/keys.js";
import { readSeries } from "../store/usage/read.js";
import { busiestKeys } from "../usage/busiest-keys.js";
import { NO_SUCH_KEY } from "./api-key.js";
import { operation } from "./operation.js";
import { checkLimit } from "./paging.js";
import { checkTimestamp } from "./timestamps.js";

const rpc = UsageService.method;
const NONE: Counts = { accepted: 0, forbidden: 0, limited: 0, cost: 0 };

function toCounts({ accepted, forbidden, limited, cost }: Counts): Record<keyof Counts, bigint> {
  const whole = (count: number): bigint => BigInt(Math.min(count, Number.MAX_SAFE_INTEGER));
  return { accepted: whole(accepted), forbidden: whole(forbidden), limited: whole(limited), cost: whole(cost) };
}

function checkMillis(field: string, timestamp: Timestamp | undefined): number | undefined {
  checkTimestamp(field, timestamp);
  return timestamp && timestampMs(timestamp);
}

function periodOf({ from, to }: { from?: Timestamp | undefined; to?: Timestamp | undefined }): Period {
  return { from: checkMillis("from", from), to: checkMillis("to", to), now: Date.now() };
}

export const getUsage = operation(rpc.getUsage, "api_keys:read", "none", async (request, { sql, projectId }) => {
  const span = checkSpan(request.interval);
  const starts = intervalsOf(span, periodOf(request));
  const keyId = request.keyId ? checkId(request.keyId, "key_id") : undefined;
  if (keyId && !(await getKey(sql, projectId, keyId))) throw NO_SUCH_KEY;
  const rows = await readSeries(sql, { projectId, keyId }, span, starts);
  const byStart = new Map(rows.map((row) => [row.start, row]));
  const data = starts.map((start) => ({
    start: timestampFromMs(start),
    ...toCounts(byStart.get(fromMillis(start)) ?? NONE),
  }));
  return { data };
});

export const listKeyUsage = operation(rpc.listKeyUsage, "api_keys:read", "none", async (request, session) => {
  const rows = await busiestKeys(session.pools, session.projectId, daysOf(periodOf(request)), checkLimit(request));
  return {
    data: rows.map(({ keyId, name, keyPrefix, ...counts }) => ({ keyId, name, keyPrefix, ...toCounts(counts) })),
  };
});
