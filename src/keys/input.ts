// Each check returns the value to store, or throws a Failure that names the field.
import { isRange } from "./address.js";
import { invalid } from "./failure.js";
import { MAX_IDEMPOTENCY_KEY } from "./headers.js";
import { scopesProblem } from "./scopes.js";
import { type Micros, parseTime } from "./time.js";
import { quote, redact } from "./token.js";

const MAX_NAME_LENGTH = 200;
const MAX_ALLOWED_IPS = 100;
const MAX_METADATA_BYTES = 4096;
const UUID = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const SLUG = /^[a-z0-9][a-z0-9-]{1,62}[a-z0-9]$/;

export function checkText(field: string, text: string): string {
  if (text.includes("\0")) throw invalid(field, "must not contain a NUL character");
  if (!text.isWellFormed()) throw invalid(field, "must not contain a lone surrogate");
  if (redact(text) !== text) throw invalid(field, "must not contain an API key");
  return text;
}

export function checkName(name: string): string {
  if (name.trim() === "" || [...name].length > MAX_NAME_LENGTH) {
    throw invalid("name", `must be 1 to ${MAX_NAME_LENGTH} characters, and not blank`);
  }
  return checkText("name", name);
}

export function checkSearch(text: string): string {
  if ([...text].length > MAX_NAME_LENGTH) throw invalid("search", `at most ${MAX_NAME_LENGTH} characters`);
  return checkText("search", text);
}

export function checkSlug(slug: string): string {
  if (SLUG.test(slug)) return slug;
  throw invalid("slug", 'must be 3 to 64 of a-z, 0-9 and "-", with no hyphen at either end');
}

export function isUuid(text: string): boolean {
  return UUID.test(text);
}

/** Whether the text could be the start of a UUID. Fewer than eight characters are too likely to be part of a name. */
export function isStartOfId(text: string): boolean {
  return /^[0-9a-f]{8}[0-9a-f-]*$/i.test(text);
}

export function checkId(id: string, field = "id"): string {
  if (isUuid(id)) return id.toLowerCase();
  throw invalid(field, "must be a UUID");
}

export function checkIdempotencyKey(text: string): string {
  if (text !== "" && text.length <= MAX_IDEMPOTENCY_KEY) return text;
  throw invalid("Idempotency-Key", `must be 1 to ${MAX_IDEMPOTENCY_KEY} characters`);
}

export function checkScopes(field: string, scopes: string[]): string[] {
  if (scopes.length === 0) throw invalid(field, "must not be empty");
  const problem = scopesProblem(field, scopes);
  if (problem) throw problem;
  return [...new Set(scopes.map((scope) => checkText(field, scope)))];
}

export function checkRanges(field: string, entries: readonly string[]): string[] {
  const ranges = entries.map((entry) => entry.trim());
  const bad = ranges.find((range) => !isRange(range));
  if (bad !== undefined) throw invalid(field, `${quote(bad)} is not an IP address or a CIDR range`);
  return [...new Set(ranges)];
}

export function checkAllowedIps(entries: string[]): string[] {
  if (entries.length > MAX_ALLOWED_IPS) throw invalid("allowed_ips", `at most ${MAX_ALLOWED_IPS} entries`);
  return checkRanges("allowed_ips", entries);
}

export function checkMetadata(metadata: Record<string, string>): Record<string, string> {
  if (Buffer.byteLength(JSON.stringify(metadata)) > MAX_METADATA_BYTES) {
    throw invalid("metadata", "at most 4 KiB as JSON");
  }
  // JavaScript's protobuf maps would silently drop this entry.
  if (Object.hasOwn(metadata, "__proto__")) throw invalid("metadata", '"__proto__" cannot be a name');
  for (const text of Object.entries(metadata).flat()) checkText("metadata", text);
  return metadata;
}

export function checkTime(field: string, text: string): Micros {
  const time = parseTime(text);
  if (time !== undefined) return time;
  throw invalid(field, `${quote(text)} is not a time such as 2027-04-03 or 2027-04-03T15:00:00Z (year, month, day)`);
}

export function checkBoolean(field: string, text: string): boolean {
  if (/^(?:true|1|yes|on)$/i.test(text.trim())) return true;
  if (/^(?:false|0|no|off)$/i.test(text.trim())) return false;
  throw invalid(field, `${quote(text)} is not true or false`);
}

export function checkInteger(field: string, text: string, min: number, max: number): number {
  if (/^\d+$/.test(text.trim()) && Number(text) >= min && Number(text) <= max) return Number(text);
  throw invalid(field, `must be a whole number from ${min} to ${max}`);
}

/** Text with a malformed escape is left as it is. */
export function percentDecode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
