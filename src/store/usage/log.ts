// The format of `usage_log`, which holds counts until they are folded into the totals. Each row packs many entries into
// arrays.
import type { Fragment, ISql } from "postgres";
import type { Counts } from "../../keys/usage.js";
import { logFloor } from "./log-floor.js";

/** Stands in for a key's id in the entry that holds a whole project's total. */
export const WHOLE_PROJECT = "00000000-0000-0000-0000-000000000000";

/** What a key, or a project, did in one hour since the last write. */
export interface Entry extends Counts {
  projectId: string;
  keyId: string;
  /** The last use, in milliseconds after the start of the hour, or -1. */
  usedAt: number;
}

export const ALL_BUCKETS = Array.from({ length: 256 }, (_, bucket) => bucket);

/**
 * Which of the 256 buckets an entry belongs to. It uses the id's last byte, because some kinds of UUID start with the
 * time.
 */
export function bucketOf(projectId: string, keyId: string): number {
  return Number.parseInt((keyId === WHOLE_PROJECT ? projectId : keyId).slice(-2), 16);
}

/**
 * A condition that selects the log's rows in these buckets, from the floor upwards. The subquery hides the number of
 * buckets from the planner. For many buckets, it would otherwise scan the whole table, including the deleted rows.
 */
export function inBuckets(sql: ISql, buckets: number[]): Fragment {
  return sql`bucket = any((select ${buckets}::int[])::int[]) and id >= ${logFloor(sql)}`;
}

type Columns = Record<keyof Entry, (string | number)[]>;

/**
 * The entries are scattered in memory, so one pass that reads all their fields is much faster than a pass for each
 * field.
 */
function columnsOf(buckets: Entry[][]): Columns {
  const columns: Columns = { projectId: [], keyId: [], usedAt: [], accepted: [], forbidden: [], limited: [], cost: [] };
  for (const entries of buckets) {
    for (const entry of entries) {
      columns.projectId.push(entry.projectId);
      // Parsing UUIDs is most of what a write costs Postgres, so WHOLE_PROJECT is sent as null. A project's total has
      // no last use, and testing that first avoids most of the string comparisons.
      columns.keyId.push(entry.usedAt < 0 && entry.keyId === WHOLE_PROJECT ? "null" : entry.keyId);
      columns.usedAt.push(entry.usedAt);
      columns.accepted.push(entry.accepted);
      columns.forbidden.push(entry.forbidden);
      columns.limited.push(entry.limited);
      columns.cost.push(entry.cost);
    }
  }
  return columns;
}

/**
 * A select that turns the entries into rows of the log. Each column is sent as one array, and Postgres slices it by
 * bucket.
 */
export function rowsOf(sql: ISql, hour: number, entries: Entry[]): Fragment {
  const buckets: Entry[][] = ALL_BUCKETS.map(() => []);
  for (const entry of entries) buckets[bucketOf(entry.projectId, entry.keyId)]?.push(entry);
  const columns = columnsOf(buckets);
  const column = (name: keyof Entry): string => `{${columns[name].join()}}`;
  return sql`
    select bucket::int - 1 as bucket, ${new Date(hour).toISOString()}::text::timestamptz as hour,
      (${column("projectId")}::uuid[])[first:last] as project_ids,
      (select array_replace(${column("keyId")}::uuid[], null, ${WHOLE_PROJECT}::uuid))[first:last] as key_ids,
      (${column("usedAt")}::int[])[first:last] as used_at,
      (${column("accepted")}::float8[])[first:last] as accepted,
      (${column("forbidden")}::float8[])[first:last] as forbidden,
      (${column("limited")}::float8[])[first:last] as limited,
      (${column("cost")}::float8[])[first:last] as cost
    from (
      select bucket, (sum(size) over (order by bucket) - size + 1)::int as first, (sum(size) over (order by bucket))::int as last
      from unnest(${buckets.map(({ length }) => length)}::int[]) with ordinality sizes (size, bucket) where size > 0
    ) slices`;
}

/** The inverse of `rowsOf`: a subquery that unpacks rows of the log into entries. `source` is the text after FROM. */
export function entriesIn(sql: ISql, source: Fragment): Fragment {
  return sql`(
    select hour, unnest(project_ids) as project_id, unnest(key_ids) as key_id, unnest(used_at) as used_at,
      unnest(accepted) as accepted, unnest(forbidden) as forbidden, unnest(limited) as limited, unnest(cost) as cost
    from ${source}) entries`;
}

export function sums(sql: ISql): Fragment {
  return sql`sum(accepted) as accepted, sum(forbidden) as forbidden, sum(limited) as limited, sum(cost) as cost`;
}
