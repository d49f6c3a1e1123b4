import type { Fragment, ISql } from "postgres";
import { NEAR_PERCENT } from "../keys/limits.js";

/** A condition: one of `limits`, which are counted under `meterId`, is nearly used up in its current window. */
export function isNearLimit(sql: ISql, meterId: Fragment, limits: Fragment): Fragment {
  return sql`${limits} is not null and (
    select bool_or(100 * drawn >= ${NEAR_PERCENT}::int * (own ->> 'amount')::bigint)
    from strathon_auth.limit_counters c, jsonb_array_elements(${limits}) own
    where c.meter_id = ${meterId} and resets_at > now() and per = own ->> 'per')`;
}
