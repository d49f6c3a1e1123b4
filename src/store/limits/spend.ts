// The call that spends from limits. migrations/0011_spending.sql has its steps.
import type { Sql } from "postgres";
import type { Per } from "../../keys/limits.js";
import { evaluateDurably } from "../connection/commit.js";

const TEXT = 25;
/** The call got no connection, and so was never sent. */
const NEVER_SENT = ["QUEUE_TIMEOUT", "CONNECT_TIMEOUT", "ECONNREFUSED", "ENOTFOUND", "57P03", "53300"];
/** The call was cancelled, lost a conflict or met a standby. After any other error, it may have committed. */
const ROLLED_BACK = ["57014", "55P03", "40001", "40P01", "25006"];

/** Names a counter. A meter is a project, or a key with all its successors. */
export interface CounterId {
  readonly meterId: string;
  readonly per: Per;
}

/** The end of a window in seconds since 1970, or null for a `total`. It tells one window of a counter from the next. */
export type WindowEnd = number | null;

/** Permits that return to a counter, in the window that they came from. */
export interface GiveBack extends CounterId {
  windowEnd: WindowEnd;
  unused: number;
  /** How many were drawn ahead, used or not. The replica holds them no longer. */
  held: number;
}

/** Everywhere below, a counter is given by its place in `counters`, counted from 1. */
export interface SpendCall {
  /** None may come twice. */
  counters: CounterId[];
  /** For each request. */
  costs: number[];
  limitCounts: number[];
  /** For each limit of each request. */
  limitCounters: number[];
  limitAmounts: number[];
  giveBacks: (GiveBack & { counter: number })[];
  /** Permits to draw ahead, as far as the amount has plenty left. */
  draws: { counter: number; amount: number; wanted: number }[];
}

export function emptyCall(): SpendCall {
  return { counters: [], costs: [], limitCounts: [], limitCounters: [], limitAmounts: [], giveBacks: [], draws: [] };
}

export interface SpendResult {
  /** The database's clock, in seconds since 1970. */
  now: number;
  /** The places of the refused requests, counted from 1. */
  refused: number[];
  /** For each counter. "Before" is after the give-backs, and before the requests and the draws. */
  usedBefore: number[];
  usedAfter: number[];
  windowEnds: WindowEnd[];
  /** By place, the length of each window that follows a schedule. */
  windowSeconds: Record<number, number> | null;
  /** By place, for the counters of which any replica holds permits. Unused ones will be back within `heldMs`. */
  holds: Record<number, [heldElsewhere: number, drawnAhead: number, heldMs: number]> | null;
}

/** One round trip, and a durable commit. Repeat it only if `wasNotCommitted`, or permits would go back twice. */
export function spendAndDraw(pool: Sql, call: SpendCall): Promise<SpendResult> {
  // Ids, windows and numbers need no quotes. With their type given, the driver need not ask for it first.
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
