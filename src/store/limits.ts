// The counters of limits. migrations/0005_limits.sql holds the arithmetic of a draw.
import type { ISql, Sql } from "postgres";
import type { Limit } from "../keys/limits.js";
import type { Micros } from "../keys/time.js";
import { evaluateDurably } from "./connection/commit.js";

const TEXT = 25;

export interface Draw extends Limit {
  meterId: string;
  /** Granted as far as it is there, but not at all if even `smallest` is not. */
  need: number;
  smallest: number;
  /** Granted beyond the need while plenty remains. */
  ahead: number;
  /** Given back first, if the window is still the one that ends at `resetsAt`. */
  unused: number;
  resetsAt: number | null;
}

export type Drawn = [
  granted: number,
  undrawn: number,
  /** The window's end, in seconds since 1970, and from now, rounded up. Both are null for `total`. */
  resetsAt: number | null,
  resetsInMs: number | null,
  /** For this long, other permits may yet be given back. */
  heldMs: number,
];

/** One result for each draw, in order. It must never be repeated: the first try may have given permits back. */
export function drawPermits(pool: Sql, draws: Draw[]): Promise<Drawn[]> {
  return evaluateDurably(
    pool,
    pool`(
      select json_agg(array[granted, undrawn, resets_at, resets_in_ms, held_ms] order by n)
      from strathon_auth.draw(${pool.typed(JSON.stringify(draws), TEXT)}::jsonb))`,
  );
}

export interface LimitUse extends Limit {
  used: number;
  resetsAt: Micros | null;
}

/** `id` is a key's or a project's. */
export async function readLimitUses(
  sql: ISql,
  of: "key" | "project",
  id: string,
  limits: Limit[],
): Promise<LimitUse[]> {
  if (limits.length === 0) return [];
  const meter = of === "key" ? sql`(select coalesce(meter_id, id) from strathon_auth.api_keys where id = ${id})` : id;
  return sql<LimitUse[]>`
    select to_json(amount) as amount, given.per, to_json(coalesce(drawn, 0)) as used,
      nullif(coalesce(resets_at, strathon_auth.window_end(given.per, moment)), 'infinity') as resets_at
    from clock_timestamp() moment
      cross join rows from (jsonb_to_recordset(${JSON.stringify(limits)}::text::jsonb) as (amount bigint, per text))
        with ordinality given
      left join strathon_auth.limit_counters c on meter_id = ${meter} and c.per = given.per and resets_at > moment
    order by ordinality`;
}
