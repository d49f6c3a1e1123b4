// The state of a key's limits after a request, and the error and headers that report it to the caller.
import { Failure } from "./failure.js";
import type { Allowance, Per } from "./limits.js";

const WINDOW_SECONDS = { second: 1, minute: 60, hour: 3600, day: 86_400, week: 604_800 };
/** An integer in a structured header has at most 15 digits. */
const MAX_IN_HEADER = 999_999_999_999_999;

export interface LimitState extends Readonly<Allowance> {
  /** Whether it is the project's limit, not the key's own. */
  readonly project: boolean;
  readonly remaining: number;
  /** This and `resetSeconds` are undefined for a `total` limit, which never resets. */
  readonly windowSeconds: number | undefined;
  readonly resetSeconds: number | undefined;
}

/** The length in seconds of the UTC calendar window that ends at `resetsAt`, which is in seconds since 1970. */
export function windowSecondsOf(per: Per, resetsAt: number): number | undefined {
  if (per === "total") return undefined;
  return per === "month" ? new Date((resetsAt - 1) * 1000).getUTCDate() * WINDOW_SECONDS.day : WINDOW_SECONDS[per];
}

/** The failure that becomes a 429 response. */
export class LimitExceeded extends Failure {
  readonly limits: readonly LimitState[];
  /** Undefined if waiting cannot help. */
  readonly retryAfterSeconds: number | undefined;

  constructor(message: string, limits: readonly LimitState[], retryAfterSeconds: number | undefined) {
    // These errors can be very frequent, and capturing a stack trace would cost more than the verification itself.
    const { stackTraceLimit } = Error;
    Reflect.set(Error, "stackTraceLimit", 0);
    super("resource_exhausted", message);
    Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
    this.limits = limits;
    this.retryAfterSeconds = retryAfterSeconds;
  }
}

/** Adds the IETF's RateLimit-Policy and RateLimit fields to `headers`, unless there are no limits. */
export function limitHeaders(
  limits: readonly LimitState[] | undefined,
  headers: Record<string, string> = {},
): Record<string, string> {
  if (!limits?.length) return headers;
  let policies = "";
  let states = "";
  for (const { amount, per, project, remaining, windowSeconds, resetSeconds } of limits) {
    const item = `${policies && ", "}"${project ? "project-" : ""}${per}"`;
    policies += `${item};q=${Math.min(amount, MAX_IN_HEADER)}${windowSeconds === undefined ? "" : `;w=${windowSeconds}`}`;
    states += `${item};r=${Math.min(remaining, MAX_IN_HEADER)}${resetSeconds === undefined ? "" : `;t=${resetSeconds}`}`;
  }
  headers["ratelimit-policy"] = policies;
  headers.ratelimit = states;
  return headers;
}
