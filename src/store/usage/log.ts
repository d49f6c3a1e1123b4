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

/** Rows by column name. The arrays are in Postgres's own notation, which it reads far faster than JSON's. */
export function toRows(hour: number, entries: Entry[]): object[] {
  const buckets: Entry[][] = Array.from({ length: 256 }, () => []);
  for (const entry of entries) buckets[bucketOf(entry.projectId, entry.keyId)]?.push(entry);
  return buckets.flatMap((some, bucket) => {
    if (some.length === 0) return [];
    const column = (read: (entry: Entry) => string | number): string => `{${some.map(read).join()}}`;
    return {
      bucket,
      hour: new Date(hour).toISOString(),
      project_ids: column((entry) => entry.projectId),
      key_ids: column((entry) => entry.keyId),
      used_at: column((entry) => entry.usedAt),
      accepted: column((entry) => entry.accepted),
      forbidden: column((entry) => entry.forbidden),
      limited: column((entry) => entry.limited),
      cost: column((entry) => entry.cost),
    };
  });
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
