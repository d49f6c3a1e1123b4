import type { ISql } from "postgres";
import type { Per } from "../../keys/limits.js";
import type { Micros } from "../../keys/time.js";
import { newestFirst, type Page } from "../page.js";

export interface PeriodRow {
  id: string;
  projectId: string;
  projectSlug: string;
  /** The id of the first key that counted on this meter, or null for a project's own limit. */
  keyId: string | null;
  per: Per;
  startsAt: Micros;
  endsAt: Micros;
  amount: number;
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

/** The id under which a key and its successors are counted. Undefined if the project has no such key. */
export async function findKeyMeter(sql: ISql, projectId: string, keyId: string): Promise<string | undefined> {
  const [key] = await sql<{ meterId: string }[]>`
    select coalesce(meter_id, id) as meter_id from strathon_auth.api_keys where project_id = ${projectId} and id = ${keyId}`;
  return key?.meterId;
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
