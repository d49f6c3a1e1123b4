// Each report reads the totals and the log in one statement, so that a concurrent `foldUsage` cannot make an entry
// disappear or count twice.
import type { Fragment, ISql } from "postgres";
import type { Micros } from "../../keys/time.js";
import { type Counts, daysOfMonths, type Interval, type Span } from "../../keys/usage.js";
import { bucketOf, entriesIn, inBuckets, sums, WHOLE_PROJECT } from "./log.js";

export interface KeyCounts extends Counts {
  keyId: string;
  name: string;
  keyPrefix: string;
}

/** A project, and the buckets of the log that can contain the wanted entries. */
interface Source {
  projectId: string;
  buckets: number[];
}

export function timesOf(sql: ISql, starts: number[]): Fragment {
  return sql`${starts.map((start) => new Date(start).toISOString())}::text[]::timestamptz[]`;
}

/** A project's counts in the intervals that begin at `starts`. */
function counts(sql: ISql, { projectId, buckets }: Source, span: Span, starts: number[]): Fragment {
  const times = timesOf(sql, starts);
  // Searching a row for the project costs far less than unpacking it.
  const rows = sql`
    strathon_auth.usage_log
    where ${inBuckets(sql, buckets)} and ${projectId}::uuid = any(project_ids)
      and date_trunc(${span}, hour, 'UTC') = any(${times})`;
  return sql`(
    select start, key_id, accepted, forbidden, limited, cost from strathon_auth.usage
    where span = ${span} and start = any(${times}) and project_id = ${projectId}
    union all
    select date_trunc(${span}, hour, 'UTC'), key_id, accepted, forbidden, limited, cost
    from ${entriesIn(sql, rows)} where project_id = ${projectId}
  ) counts`;
}

/** Returns only the intervals that have counts. It reads one bucket of the log, however many keys the project has. */
export function readSeries(
  sql: ISql,
  { projectId, keyId = WHOLE_PROJECT }: { projectId: string; keyId: string | undefined },
  interval: Interval,
  starts: number[],
): Promise<(Counts & { start: Micros })[]> {
  const buckets = [bucketOf(projectId, keyId)];
  const source = { projectId, buckets };
  const stored =
    interval === "month"
      ? counts(sql, source, "day", daysOfMonths(starts, Date.now()))
      : counts(sql, source, interval, starts);
  return sql<(Counts & { start: Micros })[]>`
    select date_trunc(${interval}, start, 'UTC') as start, ${sums(sql)} from ${stored} where key_id = ${keyId} group by 1`;
}

/** The buckets that the project's keys fall in, as `bucketOf` gives them. Undefined if it has more than `maxKeys`. */
export async function readKeyBuckets(sql: ISql, projectId: string, maxKeys: number): Promise<number[] | undefined> {
  const rows = await sql<{ bucket: number; keys: number }[]>`
    select get_byte(uuid_send(id), 15) as bucket, count(*)::int as keys
    from (
      select id from strathon_auth.api_keys where project_id = ${projectId} order by created_at limit ${maxKeys + 1}
    ) own group by bucket`;
  return rows.reduce((sum, { keys }) => sum + keys, 0) > maxKeys ? undefined : rows.map(({ bucket }) => bucket);
}

/**
 * Reads one row for each key and each day on which it was used, so it can take seconds. Without a `limit`, it returns
 * every key.
 */
export function readBusiest(
  sql: ISql,
  source: Source,
  days: number[],
  limit: number | undefined,
): Promise<KeyCounts[]> {
  return sql<KeyCounts[]>`
    select busiest.*, k.name, k.key_prefix from (
      select key_id, ${sums(sql)}, sum(accepted + forbidden + limited) as requests
      from ${counts(sql, source, "day", days)}
      where key_id <> ${WHOLE_PROJECT} and accepted + forbidden + limited > 0
      group by key_id order by requests desc, key_id limit ${limit ?? null}
    ) busiest join strathon_auth.api_keys k on k.id = key_id
    order by requests desc, key_id`;
}
