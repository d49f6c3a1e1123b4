import type { ISql } from "postgres";
import type { Counts } from "../../keys/usage.js";
import { ALL_BUCKETS, entriesIn, inBuckets, sums, WHOLE_PROJECT } from "./log.js";
import { timesOf } from "./read.js";

/** A project's place in the ranking. The id orders projects that made the same number of requests. */
export interface Rank {
  requests: number;
  projectId: string;
}

export interface ProjectCounts extends Counts, Rank {
  projectSlug: string;
  name: string;
}

/**
 * Listing every project's id lets Postgres jump through the index from one project's total to the next, skipping the
 * rows of its keys. The totals and the log are read in one statement, so that a concurrent `foldUsage` cannot make an
 * entry disappear or count twice.
 */
export function readBusiestProjects(
  sql: ISql,
  days: number[],
  { limit, after }: { limit?: number; after?: Rank },
): Promise<ProjectCounts[]> {
  const times = timesOf(sql, days);
  const logRows = sql`
    strathon_auth.usage_log where ${inBuckets(sql, ALL_BUCKETS)} and date_trunc('day', hour, 'UTC') = any(${times})`;
  const seek = after
    ? sql`and (-requests, project_id) > (${-after.requests}::float8, ${after.projectId}::uuid)`
    : sql``;
  return sql<ProjectCounts[]>`
    with counted_days as (
      select start from unnest(${times}) day, lateral (
        select start from strathon_auth.usage where span = 'day' and start = day order by project_id limit 1
      ) first_row
    )
    select totals.*, slug as project_slug, name from (
      select project_id, ${sums(sql)}, sum(accepted + forbidden + limited) as requests from (
        select project_id, accepted, forbidden, limited, cost from strathon_auth.usage
        where span = 'day' and start = any(array(select start from counted_days))
          and project_id = any(array(select id from strathon_auth.projects)) and key_id = ${WHOLE_PROJECT}
        union all
        select project_id, accepted, forbidden, limited, cost from ${entriesIn(sql, logRows)} where key_id = ${WHOLE_PROJECT}
      ) counts group by project_id
    ) totals join strathon_auth.projects on id = project_id
    where requests > 0 ${seek} order by requests desc, project_id limit ${limit ?? null}`;
}
