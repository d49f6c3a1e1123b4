import type { ISql } from "postgres";
import type { Allowance, Per } from "../../keys/limits.js";
import type { Micros } from "../../keys/time.js";
import { newestFirst, type Page } from "../page.js";

export interface PeriodRow extends Allowance {
  id: string;
  projectId: string;
  projectSlug: string;
  /** The id of the first key that counted on this meter, or null for a project's own limit. */
  keyId: string | null;
  startsAt: Micros;
  endsAt: Micros;
  used: number;
  closed: boolean;
}

export interface PeriodFilter {
  /** Undefined means the meter of every project. */
  meterId: string | undefined;
  per: Per | undefined;
  from: Micros | undefined;
  to: Micros | undefined;
}

export function findPeriods(sql: ISql, { meterId, per, from, to }: PeriodFilter, page: Page): Promise<PeriodRow[]> {
  const conditions = [meterId ? sql`meter_id = ${meterId}` : sql`meter_id = project_id`, sql`used > 0`];
  if (per) conditions.push(sql`per = ${per}`);
  if (from !== undefined) conditions.push(sql`starts_at >= ${from}::timestamptz`);
  if (to !== undefined) conditions.push(sql`starts_at < ${to}::timestamptz`);
  return sql<PeriodRow[]>`
    select id, project_id, (select slug from strathon_auth.projects where id = project_id) as project_slug,
      nullif(meter_id, project_id) as key_id, per, starts_at, ends_at, to_json(amount) as amount, to_json(used) as used, closed
    from strathon_auth.periods where ${sql`and`.join(conditions)} ${newestFirst(sql, "starts_at", page)}`;
}
