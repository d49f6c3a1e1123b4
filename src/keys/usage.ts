import { invalid } from "./failure.js";
import { quote } from "./token.js";

export interface Counts {
  accepted: number;
  forbidden: number;
  limited: number;
  cost: number;
}

/** Counts are stored for these lengths of time. */
export type Span = "hour" | "day";

/** The steps that a usage series can have. */
export type Interval = Span | "month";

export const SPAN_MS: Record<Span, number> = { hour: 3_600_000, day: 86_400_000 };

/** The most days of history that can be kept. */
export const MAX_USAGE_DAYS = 3650;

const DEFAULT_LENGTH: Record<Interval, number> = { hour: 24, day: 30, month: 12 };
const MAX_INTERVALS = 5000;

/** The start of the UTC hour or day that contains `time`. All times in this file are milliseconds since 1970. */
export function startOf(span: Span, time: number): number {
  return Math.floor(time / SPAN_MS[span]) * SPAN_MS[span];
}

function startsBetween(span: Span, first: number, last: number): number[] {
  return Array.from({ length: (last - first) / SPAN_MS[span] + 1 }, (_, n) => first + n * SPAN_MS[span]);
}

export interface Period {
  from: number | undefined;
  to: number | undefined;
  now: number;
}

function assertInOrder({ from, to, now }: Period): void {
  if (from !== undefined && from > (to ?? now)) throw invalid("from", `must not be later than ${to ? '"to"' : "now"}`);
}

export function checkInterval(text: string): Interval {
  const interval = text.trim().toLowerCase() || "hour";
  if (interval === "hour" || interval === "day" || interval === "month") return interval;
  throw invalid("interval", `${quote(text)} is not hour, day or month`);
}

/** Numbers the intervals, from 0 for the first of 1970. */
function indexOf(interval: Interval, time: number): number {
  if (interval !== "month") return Math.floor(time / SPAN_MS[interval]);
  const date = new Date(time);
  return (date.getUTCFullYear() - 1970) * 12 + date.getUTCMonth();
}

function startAt(interval: Interval, index: number): number {
  return interval === "month" ? Date.UTC(1970, index) : index * SPAN_MS[interval];
}

/** The start of each interval of a series. `to` is not included. */
export function intervalsOf(interval: Interval, period: Period): number[] {
  assertInOrder(period);
  const last = indexOf(interval, period.to === undefined ? period.now : period.to - 1);
  const first = period.from === undefined ? last - DEFAULT_LENGTH[interval] + 1 : indexOf(interval, period.from);
  if (last - first >= MAX_INTERVALS) throw invalid("from", `must be at most ${MAX_INTERVALS} ${interval}s before "to"`);
  return Array.from({ length: Math.max(1, last - first + 1) }, (_, n) => startAt(interval, first + n));
}

/** The start of each day from `from` to `to`, leaving out the days that are too old or too new to have any counts. */
function retainedDays(from: number, to: number, now: number): number[] {
  const first = Math.max(from, now - MAX_USAGE_DAYS * SPAN_MS.day);
  return startsBetween("day", startOf("day", first), startOf("day", Math.min(to, now + SPAN_MS.day)));
}

/** The start of each day from the one that contains `from` to the one that contains `to`. */
export function daysOf(period: Period): number[] {
  assertInOrder(period);
  const { now, to = now, from = to - SPAN_MS.day } = period;
  return retainedDays(from, to, now);
}

/** Like `daysOf`, but the range excludes the instant `to`. */
export function daysBefore(period: Period): number[] {
  assertInOrder(period);
  const { now, to = now + 1, from = to - 1 - SPAN_MS.day } = period;
  return retainedDays(from, to - 1, now);
}

/** The start of each day in these months. Monthly counts are not stored, so they are added up from the daily ones. */
export function daysOfMonths(months: number[], now: number): number[] {
  const end = startAt("month", indexOf("month", Math.max(...months)) + 1);
  return retainedDays(Math.min(...months), end - 1, now);
}
