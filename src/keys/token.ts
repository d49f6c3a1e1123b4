// A key as text: its format, how it is read from a header, and how it is redacted from messages.
import { type Failure, INVALID_KEY, MISSING_HEADER } from "./failure.js";

export const PREFIX_LENGTH = 12;

// Allows anything from a bare prefix up to 512 characters. No other characters of a presented key ever reach a query.
const KEY_SHAPE = /^stra_[\w-]{7,507}$/;
const BEARER = /^[ \t]*bearer[ \t]/i;
// Requires a capital letter, so that a long name such as "orchestra_..." is not mistaken for a key. Only one key in
// five billion has no capital letter.
const KEY_IN_TEXT = /(stra_(?=[\w-]{0,42}[A-Z]|dev_local_)[\w-]{7})[\w-]{36,}/g;

export function prefixOf(key: string): string {
  return key.slice(0, PREFIX_LENGTH);
}

/** Returns the trimmed token if it has the format of a key, and otherwise a Failure. */
export function keyFromToken(token: string): string | Failure {
  const key = token.trim();
  if (KEY_SHAPE.test(key)) return key;
  return key === "" ? MISSING_HEADER : INVALID_KEY;
}

export function keyFromHeader(authorization: string | null | undefined): string | Failure {
  const scheme = BEARER.exec(authorization ?? "");
  return scheme ? keyFromToken(scheme.input.slice(scheme[0].length)) : MISSING_HEADER;
}

/** Compares the lengths first for speed, because this runs on every header of every request. */
export function isHeaderNamed(rawName: string | undefined, lowerCase: string): boolean {
  return rawName?.length === lowerCase.length && rawName.toLowerCase() === lowerCase;
}

/**
 * Whether a request has two different Authorization headers. Node exposes only the first, but a proxy may forward the
 * other, which would not have been verified.
 */
export function hasConflictingAuthorization(rawHeaders: readonly string[]): boolean {
  let first: string | undefined;
  for (let at = 0; at < rawHeaders.length; at += 2) {
    if (!isHeaderNamed(rawHeaders[at], "authorization")) continue;
    first ??= rawHeaders[at + 1];
    if (rawHeaders[at + 1] !== first) return true;
  }
  return false;
}

/** Cuts every key in the text down to its prefix. */
export function redact(text: string): string {
  return text.replace(KEY_IN_TEXT, "$1...");
}

/** Quotes user input for an error message. It redacts any key, then shortens and escapes the text. */
export function quote(text: string): string {
  const safe = redact(text);
  return JSON.stringify(safe.length > 64 ? `${safe.slice(0, 64)}...` : safe);
}
