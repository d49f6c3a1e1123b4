import { invalid } from "../../keys/failure.js";
import { isRescheduled, type Limit, PERIOD_PERS } from "../../keys/limits.js";
import { quote } from "../../keys/token.js";
import type { Tx } from "../transaction.js";
import { meterOf, type Owner } from "./meters.js";

const INVALID_PARAMETER = "22023";

/**
 * Stores the anchors and time zones that have changed. A new limit discards any schedule that an earlier limit left
 * behind. This can lock counters, so call it last in the transaction.
 */
export async function saveSchedules(
  { sql }: Tx,
  owner: Owner,
  id: string,
  before: Limit[],
  after: Limit[],
): Promise<void> {
  for (const [index, limit] of after.entries()) {
    const { per, anchor = null, timeZone = null } = limit;
    const isNew = !before.some((old) => old.per === per);
    if (!PERIOD_PERS.includes(per) || !(isNew || isRescheduled(before, limit))) continue;
    await sql`
      select strathon_auth.set_schedule(
        ${meterOf(sql, owner, sql`${id}::uuid`)}, ${per}, to_timestamp(${anchor}::float8), ${timeZone}, ${isNew})
    `.catch((error: { code?: string }) => {
      if (error.code !== INVALID_PARAMETER) throw error;
      throw invalid(`limits[${index}].time_zone`, `Postgres does not know the time zone ${quote(timeZone ?? "")}`);
    });
  }
}
