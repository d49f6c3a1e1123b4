// Rate limits, quotas and credits, as an operator sets them.
import { type Failure, invalid } from "./failure.js";
import { checkSchedule, type ScheduleFields } from "./schedule.js";
import { formatTime, fromMillis } from "./time.js";
import { quote } from "./token.js";

export const PERS = ["second", "minute", "hour", "day", "week", "month", "total"] as const;

/** Limits with these windows can have a schedule, and each window's count is saved as a period when it ends. */
export const PERIOD_PERS: readonly Per[] = ["day", "week", "month"];

/** A key or a project is "near its limit" once it has used this percentage of it. */
export const NEAR_PERCENT = 80;

export type Per = (typeof PERS)[number];

/** How much a limit allows in each window. */
export interface Allowance {
  amount: number;
  per: Per;
}

/** An allowance as protobuf messages carry it. */
export interface AllowanceFields {
  amount: bigint;
  per: string;
}

export interface Limit extends Allowance {
  /** A time at which one window starts, in seconds since 1970. This and `timeZone` make up the limit's schedule. */
  anchor?: number;
  timeZone?: string;
}

/** A limit as a caller sends it. For `anchor` and `timeZone`, undefined keeps the stored value and null clears it. */
export interface LimitChange extends Allowance {
  anchor: number | null | undefined;
  timeZone: string | null | undefined;
}

/** What is wrong with an amount or a cost, if anything. */
export function amountProblem(field: string, amount: unknown): Failure | undefined {
  if (Number.isSafeInteger(amount) && Number(amount) >= 0) return undefined;
  return invalid(field, `must be a whole number from 0 to ${Number.MAX_SAFE_INTEGER}`);
}

export function checkPer(field: string, text: string, choices: readonly Per[] = PERS): Per {
  const per = choices.find((known) => known === text);
  if (per) return per;
  throw invalid(field, `${quote(text)} is not one of ${choices.join(", ")}`);
}

export function checkLimits(given: readonly (AllowanceFields & ScheduleFields)[]): LimitChange[] {
  return given.map((limit, index) => {
    const amount = Number(limit.amount);
    const problem = amountProblem(`limits[${index}].amount`, amount);
    if (problem) throw problem;
    const per = checkPer(`limits[${index}].per`, limit.per);
    if (given.findIndex((other) => other.per === per) < index) {
      throw invalid(`limits[${index}].per`, `"${per}" is given more than once`);
    }
    return { amount, per, ...checkSchedule(`limits[${index}]`, limit, PERIOD_PERS.includes(per)) };
  });
}

/** Returns the limits after the changes, which replace the whole list. If `changes` is undefined, nothing changes. */
export function changeLimits(before: Limit[], changes: LimitChange[] | undefined): Limit[] {
  if (!changes) return before;
  return changes.map((change) => {
    const old = before.find(({ per }) => per === change.per);
    const { amount, per, anchor = old?.anchor, timeZone = old?.timeZone } = change;
    return { amount, per, ...(typeof anchor === "number" && { anchor }), ...(timeZone && { timeZone }) };
  });
}

/** Whether the limit's anchor or time zone differs from before. A new limit counts as having had neither. */
export function isRescheduled(before: readonly Limit[], { per, anchor, timeZone }: Limit): boolean {
  const old = before.find((limit) => limit.per === per);
  return old?.anchor !== anchor || old?.timeZone !== timeZone;
}

/** Whether any limit was raised, removed or rescheduled. A new schedule can make a limit reset sooner. */
export function isLoosened(before: readonly Limit[], after: readonly Limit[]): boolean {
  return before.some((old) => {
    const now = after.find(({ per }) => per === old.per);
    return !now || now.amount > old.amount || isRescheduled(before, now);
  });
}

export function perText(per: string): string {
  return per === "total" ? "in total" : `per ${per}`;
}

export function describeLimit({ amount, per }: Limit): string {
  return `${amount} ${perText(per)}`;
}

/** Formats limits as the audit log stores them, with null for an empty list. */
export function limitsOrNull(limits: Limit[]): object[] | null {
  const shown = limits.map(({ amount, per, anchor, timeZone }) => ({
    amount,
    per,
    ...(anchor !== undefined && { anchor: formatTime(fromMillis(anchor * 1000)) }),
    ...(timeZone && { time_zone: timeZone }),
  }));
  return shown.length > 0 ? shown : null;
}

/** Formats limits as a key's or a project's row stores them. Schedules are stored in a separate table. */
export function withoutSchedules(limits: Limit[]): Limit[] {
  return limits.map(({ amount, per }) => ({ amount, per }));
}
