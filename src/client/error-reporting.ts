import type { Failure } from "../keys/failure.js";
import { redact } from "../keys/token.js";

const WARN_EVERY_MS = 10_000;

export type OnError = (failure: Failure) => void;

/**
 * The first message in the chain of causes that is not blank. A failure to connect to several addresses has a blank
 * one.
 */
function reasonOf(cause: unknown): string {
  if (!(cause instanceof Error)) return JSON.stringify(cause) ?? "no reason given";
  const inner: unknown = cause instanceof AggregateError ? cause.errors[0] : cause.cause;
  const isBlank = /^(\[\w+\])?\s*$/.test(cause.message);
  return isBlank && inner ? reasonOf(inner) : cause.message;
}

/** The default `onError`: a line on stderr, at most every ten seconds. */
export function createThrottledWarning(origin: string): OnError {
  let quietUntil = 0;
  return ({ cause }) => {
    if (performance.now() < quietUntil) return;
    quietUntil = performance.now() + WARN_EVERY_MS;
    // The reason comes from whatever server is at the endpoint, which may have echoed the request and its key.
    const reason = redact(reasonOf(cause)).replace(/\p{Cc}+/gu, " ");
    console.warn(`strathon-auth: cannot verify keys at ${origin}: ${reason.slice(0, 300)}`);
  };
}

/** Never rejects: an error in the application's `onError` must not change an answer or crash the process. */
export async function report(onError: OnError, failure: Failure): Promise<void> {
  try {
    await onError(failure);
  } catch {
    // There is nowhere left to report it.
  }
}
