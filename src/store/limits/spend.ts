// The call to Postgres that spends from limits. migrations/0011_spending.sql has the function that it runs.
import type { Sql } from "postgres";
import type { Per } from "../../keys/limits.js";
import { evaluateDurably } from "../connection/commit.js";

const TEXT = 25;
/** With these error codes, the call never got a connection, so it was not sent. */
const NEVER_SENT = ["QUEUE_TIMEOUT", "CONNECT_TIMEOUT", "ECONNREFUSED", "ENOTFOUND", "57P03", "53300"];
/**
 * With these, the call was cancelled, lost a conflict or reached a standby. After any other error, it may have
 * committed.
 */
const ROLLED_BACK = ["57014", "55P03", "40001", "40P01", "25006"];

/** Identifies a counter. A meter is a project, or a key together with the keys that replaced it by rotation. */
export interface CounterId {
  readonly meterId: string;
  readonly per: Per;
}

/**
 * The end of a window in seconds since 1970, or null for a `total` limit. It distinguishes one window from the next.
 */
export type WindowEnd = number | null;

/** Permits to return to a counter. They count only in the window that they were taken from. */
export interface GiveBack extends CounterId {
  windowEnd: WindowEnd;
  unused: number;
  /** How many permits the replica had reserved, whether or not it used them. That reservation ends. */
  held: number;
}

/** In the call and its result, a counter is identified by its position in `counters`, counted from 1. */
export interface SpendCall {
  /** Must contain no duplicates. */
  counters: CounterId[];
  /** This and `limitCounts` have one entry for each request: its cost, and how many limits apply to it. */
  costs: number[];
  limitCounts: number[];
  /** This and `limitAmounts` have one entry for each limit of each request. */
  limitCounters: number[];
  limitAmounts: number[];
  giveBacks: (GiveBack & { counter: number })[];
  /** Permits to reserve. Postgres grants them only while plenty of the limit's amount is left. */
  draws: { counter: number; amount: number; wanted: number }[];
}

export interface SpendResult {
  /** The database's clock, in seconds since 1970. */
  now: number;
  /** The positions of the refused requests, counted from 1. */
  refused: number[];
  /** One entry for each counter. "Before" means after the give-backs, but before the requests and the draws. */
  usedBefore: number[];
  usedAfter: number[];
  windowEnds: WindowEnd[];
  /** The length of each window that follows a schedule, by the counter's position. */
  windowSeconds: Record<number, number> | null;
  /**
   * The permits that replicas have reserved, by the counter's position. Unused ones will be returned within `heldMs`.
   */
  holds: Record<number, [heldElsewhere: number, reserved: number, heldMs: number]> | null;
}

/** Makes one round trip and commits durably. Retry only if `wasNotCommitted`, or permits could be returned twice. */
export function spendAndDraw(pool: Sql, call: SpendCall): Promise<SpendResult> {
  // These values need no quoting. Giving the parameters' type saves the driver a round trip to ask for it.
  const array = (values: (string | number)[]) => pool.typed(`{${values.join()}}`, TEXT);
  const json = (value: object) => pool.typed(JSON.stringify(value), TEXT);
  return evaluateDurably(
    pool,
    pool`strathon_auth.spend_and_draw(
      ${array(call.counters.map(({ meterId }) => meterId))}::uuid[], ${array(call.counters.map(({ per }) => per))}::text[],
      ${array(call.costs)}::bigint[], ${array(call.limitCounts)}::int[],
      ${array(call.limitCounters)}::int[], ${array(call.limitAmounts)}::bigint[],
      ${json(call.giveBacks)}::jsonb, ${json(call.draws)}::jsonb)`,
  );
}

export function wasNotCommitted(error: unknown): boolean {
  const { code, cause } = error as { code?: string; cause?: { code?: string } };
  return [...NEVER_SENT, ...ROLLED_BACK].includes((code === "QUERY_TIMEOUT" ? cause?.code : code) ?? "");
}
