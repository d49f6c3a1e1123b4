import { invalid } from "./failure.js";
import { quote } from "./token.js";

export interface Counts {
  accepted: number;
  forbidden: number;
  limited: number;
  cost: number;
}

export type Span = "hour" | "day";

export const SPAN_MS: Record<Span, number> = { hour: 3_600_000, day: 86_400_000 };

/** The most days of history that can be kept. */
export const MAX_USAGE_DAYS = 3650;

const USUAL_LENGTH: Record<Span, number> = { hour: 24, day: 30 };
const MAX_INTERVALS = 5000;

/** Times here are milliseconds since 1970, so spans are in UTC. */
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
  if (from !== undefined && from > (to ?? now)) throw invalid("from", `must not be after ${to ? "to" : "now"}`);
}

export function checkSpan(text: string): Span {
  const span = text.trim().toLowerCase() || "hour";
  if (span === "hour" || span === "day") return span;
  throw invalid("interval", `${quote(text)} is not hour or day`);
}

/** The start of each interval of a series. `to` is not included. */
export function intervalsOf(span: Span, period: Period): number[] {
  assertInOrder(period);
  const last = startOf(span, period.to === undefined ? period.now : period.to - 1);
  const first = startOf(span, period.from ?? last - (USUAL_LENGTH[span] - 1) * SPAN_MS[span]);
  if (last - first >= MAX_INTERVALS * SPAN_MS[span])
    throw invalid("from", `at most ${MAX_INTERVALS} ${span}s before to`);
  return startsBetween(span, first, Math.max(first, last));
}

/** The days that hold `from` and `to`, and those between, as far as they can have been kept. */
export function daysOf(period: Period): number[] {
  assertInOrder(period);
  const { now, to = now, from = to - SPAN_MS.day } = period;
  const first = Math.max(from, now - MAX_USAGE_DAYS * SPAN_MS.day);
  return startsBetween("day", startOf("day", first), startOf("day", Math.min(to, now + SPAN_MS.day)));
}
