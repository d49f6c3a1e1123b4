// A key as text: its shape, its place in a header, and how it is kept out of messages.
import { type Failure, INVALID_KEY, MISSING_HEADER } from "./failure.js";

export const PREFIX_LENGTH = 12;

// From a bare prefix up to 512 characters. Only these characters ever reach a query.
const KEY_SHAPE = /^stra_[\w-]{7,507}$/;
const BEARER = /^[ \t]*bearer[ \t]/i;
// "orchestra_" and 43 more characters is a name. A key has a capital letter, but for one in five billion.
const KEY_IN_TEXT = /(stra_(?=[\w-]{0,42}[A-Z]|dev_local_)[\w-]{7})[\w-]{36,}/g;

export function prefixOf(key: string): string {
  return key.slice(0, PREFIX_LENGTH);
}

/** The token if it could be a key, without the white space around it. */
export function keyFromToken(token: string): string | Failure {
  const key = token.trim();
  if (KEY_SHAPE.test(key)) return key;
  return key === "" ? MISSING_HEADER : INVALID_KEY;
}

export function keyFromHeader(authorization: string | null | undefined): string | Failure {
  const scheme = BEARER.exec(authorization ?? "");
  return scheme ? keyFromToken(scheme.input.slice(scheme[0].length)) : MISSING_HEADER;
}

/** The length comes first because this runs on every header of every request. */
export function isHeaderNamed(rawName: string | undefined, lowerCase: string): boolean {
  return rawName?.length === lowerCase.length && rawName.toLowerCase() === lowerCase;
}

/** Whether two Authorization headers differ. Node shows only the first, and a proxy may pass on the other. */
export function hasRivalAuthorization(rawHeaders: readonly string[]): boolean {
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

/** Users' text for an error message: short, escaped and without keys. */
export function quote(text: string): string {
  const safe = redact(text);
  return JSON.stringify(safe.length > 64 ? `${safe.slice(0, 64)}...` : safe);
}
