// Each of these reads the totals and the log in one statement, so that a fold cannot hide an entry or show it twice.
import type { Fragment, ISql } from "postgres";
import type { Micros } from "../../keys/time.js";
import type { Counts, Span } from "../../keys/usage.js";
import { bucketOf, entriesIn, sums, WHOLE_PROJECT } from "./log.js";

export interface KeyCounts extends Counts {
  keyId: string;
  name: string;
  keyPrefix: string;
}

/** A project's counts in the intervals that begin at `starts`. `buckets` narrows the log. */
function counts(sql: ISql, projectId: string, span: Span, starts: number[], buckets: Fragment): Fragment {
  const times = sql`${starts.map((start) => new Date(start).toISOString())}::text[]::timestamptz[]`;
  return sql`(
    select start, key_id, accepted, forbidden, limited, cost from strathon_auth.usage
    where span = ${span} and start = any(${times}) and project_id = ${projectId}
    union all
    select date_trunc(${span}, hour, 'UTC'), key_id, accepted, forbidden, limited, cost
    from ${entriesIn(sql, sql`strathon_auth.usage_log where ${buckets} and date_trunc(${span}, hour, 'UTC') = any(${times})`)}
    where project_id = ${projectId}
  ) counts`;
}

/** Only the intervals that have counts. It costs the same however many other keys there are. */
export function readSeries(
  sql: ISql,
  { projectId, keyId = WHOLE_PROJECT }: { projectId: string; keyId: string | undefined },
  span: Span,
  starts: number[],
): Promise<(Counts & { start: Micros })[]> {
  const ownBucket = sql`bucket = ${bucketOf(projectId, keyId)}`;
  return sql<(Counts & { start: Micros })[]>`
    select start, ${sums(sql)} from ${counts(sql, projectId, span, starts, ownBucket)}
    where key_id = ${keyId} group by start`;
}

/** Reads a row for each of the project's keys that was active on each day, so it can take seconds. */
export function readBusiest(sql: ISql, projectId: string, days: number[], limit: number): Promise<KeyCounts[]> {
  return sql<KeyCounts[]>`
    select busiest.*, k.name, k.key_prefix from (
      select key_id, ${sums(sql)}, sum(accepted + forbidden + limited) as requests
      from ${counts(sql, projectId, "day", days, sql`true`)}
      where key_id <> ${WHOLE_PROJECT} and accepted + forbidden + limited > 0
      group by key_id order by requests desc, key_id limit ${limit}
    ) busiest join strathon_auth.api_keys k on k.id = key_id
    order by requests desc, key_id`;
}
