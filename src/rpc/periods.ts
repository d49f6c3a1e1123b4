import type { MessageInitShape } from "@bufbuild/protobuf";
import { type ListPeriodsRequest, type PeriodSchema, UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { invalid } from "../keys/failure.js";
import { checkId } from "../keys/input.js";
import { checkPer, PERIOD_PERS } from "../keys/limits.js";
import { findPeriods, type PeriodRow } from "../store/limits/find-periods.js";
import { findKeyMeter } from "../store/limits/meters.js";
import { withSlowQueryRetry } from "../store/reader.js";
import { assertAdmin } from "./acting-project.js";
import { NO_SUCH_KEY } from "./api-key.js";
import { operation } from "./operation.js";
import { readPage } from "./paging.js";
import type { Session } from "./session.js";
import { checkTimestamp, toTimestamp } from "./timestamps.js";

const rpc = UsageService.method;

function toPeriod(row: PeriodRow): MessageInitShape<typeof PeriodSchema> {
  return {
    projectId: row.projectId,
    projectSlug: row.projectSlug,
    keyId: row.keyId ?? undefined,
    per: row.per,
    start: toTimestamp(row.startsAt),
    end: toTimestamp(row.endsAt),
    amount: BigInt(row.amount),
    used: BigInt(row.used),
    closed: row.closed,
  };
}

/** The meter whose periods to list, or undefined for the meters of all projects. */
async function meterToList({ allProjects, keyId }: ListPeriodsRequest, session: Session): Promise<string | undefined> {
  const { query, key, call, projectId } = session;
  if (allProjects) {
    assertAdmin(key);
    if (keyId) throw invalid("all_projects", "cannot be combined with key_id");
    if (call.project) throw invalid("all_projects", "cannot be used in a request that names one project");
    return undefined;
  }
  if (!keyId) return projectId;
  const meterId = await query((sql) => findKeyMeter(sql, projectId, checkId(keyId, "key_id")));
  if (!meterId) throw NO_SUCH_KEY;
  return meterId;
}

export const listPeriods = operation(rpc.listPeriods, "api_keys:read", "none", async (request, session) => {
  const meterId = await meterToList(request, session);
  const per = request.per ? checkPer("per", request.per, PERIOD_PERS) : undefined;
  const from = checkTimestamp("from", request.from);
  const to = checkTimestamp("to", request.to);
  if (from !== undefined && to !== undefined && from > to) throw invalid("from", 'must not be later than "to"');
  const { rows, nextCursor } = await readPage(
    request,
    (page) => withSlowQueryRetry(session, (sql) => findPeriods(sql, { meterId, per, from, to }, page)),
    (period) => period.startsAt,
  );
  return { data: rows.map(toPeriod), nextCursor };
});
