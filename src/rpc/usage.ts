import type { MessageInitShape } from "@bufbuild/protobuf";
import { type Timestamp, timestampFromMs, timestampMs } from "@bufbuild/protobuf/wkt";
import {
  type KeyUsageSchema,
  type ListKeyUsageRequest,
  type ProjectUsageSchema,
  UsageService,
} from "../../gen/strathon/auth/v1/usage_pb.js";
import { checkId } from "../keys/input.js";
import { fromMillis } from "../keys/time.js";
import { type Counts, checkInterval, daysBefore, daysOf, intervalsOf, type Period } from "../keys/usage.js";
import { getKey } from "../store/keys.js";
import { withSlowQueryRetry } from "../store/reader.js";
import { type ProjectCounts, readBusiestProjects } from "../store/usage/busiest-projects.js";
import { type KeyCounts, readSeries } from "../store/usage/read.js";
import { busiestKeys } from "../usage/busiest-keys.js";
import { assertAdmin } from "./acting-project.js";
import { NO_SUCH_KEY } from "./api-key.js";
import { operation } from "./operation.js";
import { checkLimit, readRankedPage } from "./paging.js";
import { ranking } from "./ranking.js";
import type { Session } from "./session.js";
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

export const getUsage = operation(rpc.getUsage, "api_keys:read", "none", async (request, { query, projectId }) => {
  const interval = checkInterval(request.interval);
  const starts = intervalsOf(interval, periodOf(request));
  const keyId = request.keyId ? checkId(request.keyId, "key_id") : undefined;
  if (keyId && !(await query((sql) => getKey(sql, projectId, keyId)))) throw NO_SUCH_KEY;
  const rows = await query((sql) => readSeries(sql, { projectId, keyId }, interval, starts));
  const byStart = new Map(rows.map((row) => [row.start, row]));
  const data = starts.map((start) => ({
    start: timestampFromMs(start),
    ...toCounts(byStart.get(fromMillis(start)) ?? NONE),
  }));
  return { data };
});

function toKeyUsage({ keyId, name, keyPrefix, ...counts }: KeyCounts): MessageInitShape<typeof KeyUsageSchema> {
  return { keyId, name, keyPrefix, ...toCounts(counts) };
}

function rankKeys(request: ListKeyUsageRequest, session: Session, limit?: number): Promise<KeyCounts[]> {
  return busiestKeys(session, session.projectId, daysOf(periodOf(request)), limit);
}

export const listKeyUsage = ranking(rpc.listKeyUsage, {
  page: async (request, session) => ({ data: (await rankKeys(request, session, checkLimit(request))).map(toKeyUsage) }),
  all: (request, session) => rankKeys(request, session),
  toMessage: toKeyUsage,
});

function toProjectUsage({
  projectId,
  projectSlug,
  name,
  ...counts
}: ProjectCounts): MessageInitShape<typeof ProjectUsageSchema> {
  return { projectId, projectSlug, name, ...toCounts(counts) };
}

export const listProjectUsage = ranking(rpc.listProjectUsage, {
  async page(request, session) {
    assertAdmin(session.key);
    const days = daysBefore(periodOf(request));
    const { rows, nextCursor } = await readRankedPage(request, (page) =>
      withSlowQueryRetry(session, (sql) => readBusiestProjects(sql, days, page)),
    );
    return { data: rows.map(toProjectUsage), nextCursor };
  },
  all(request, { key, report }) {
    assertAdmin(key);
    return report((sql) => readBusiestProjects(sql, daysBefore(periodOf(request)), {}));
  },
  toMessage: toProjectUsage,
});
