// The shape of `usage_log`: one row for many entries.
import type { Fragment, ISql } from "postgres";
import type { Counts } from "../../keys/usage.js";

/** In place of a key's id, the whole project. */
export const WHOLE_PROJECT = "00000000-0000-0000-0000-000000000000";

/** What a key, or a project, did in one hour since the last write. */
export interface Entry extends Counts {
  projectId: string;
  keyId: string;
  /** The last use, in milliseconds after the start of the hour, or -1. */
  usedAt: number;
}

/** One of 256. By the id's end, since some kinds of UUID start with the time. */
export function bucketOf(projectId: string, keyId: string): number {
  return Number.parseInt((keyId === WHOLE_PROJECT ? projectId : keyId).slice(-2), 16);
}

/** A select that gives the entries as rows of the log. Each column travels as one array, and is sliced by bucket. */
export function rowsOf(sql: ISql, hour: number, entries: Entry[]): Fragment {
  const buckets: Entry[][] = Array.from({ length: 256 }, () => []);
  for (const entry of entries) buckets[bucketOf(entry.projectId, entry.keyId)]?.push(entry);
  const sorted = ([] as Entry[]).concat(...buckets);
  const column = (read: (entry: Entry) => string | number): string => `{${sorted.map(read).join()}}`;
  return sql`
    select bucket::int - 1 as bucket, ${new Date(hour).toISOString()}::text::timestamptz as hour,
      (${column((entry) => entry.projectId)}::uuid[])[first:last] as project_ids,
      (${column((entry) => entry.keyId)}::uuid[])[first:last] as key_ids,
      (${column((entry) => entry.usedAt)}::int[])[first:last] as used_at,
      (${column((entry) => entry.accepted)}::float8[])[first:last] as accepted,
      (${column((entry) => entry.forbidden)}::float8[])[first:last] as forbidden,
      (${column((entry) => entry.limited)}::float8[])[first:last] as limited,
      (${column((entry) => entry.cost)}::float8[])[first:last] as cost
    from (
      select bucket, (sum(size) over (order by bucket) - size + 1)::int as first, (sum(size) over (order by bucket))::int as last
      from unnest(${buckets.map(({ length }) => length)}::int[]) with ordinality sizes (size, bucket) where size > 0
    ) slices`;
}

/** The other way, in SQL. `source` is what follows FROM. */
export function entriesIn(sql: ISql, source: Fragment): Fragment {
  return sql`(
    select hour, unnest(project_ids) as project_id, unnest(key_ids) as key_id, unnest(used_at) as used_at,
      unnest(accepted) as accepted, unnest(forbidden) as forbidden, unnest(limited) as limited, unnest(cost) as cost
    from ${source}) entries`;
}

export function sums(sql: ISql): Fragment {
  return sql`sum(accepted) as accepted, sum(forbidden) as forbidden, sum(limited) as limited, sum(cost) as cost`;
}
