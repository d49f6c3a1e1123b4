// Decodes a REST request into its RPC's message. This checks only names and types. The handlers check everything else.
import { create, type DescField, type Message, ScalarType } from "@bufbuild/protobuf";
import { invalid } from "../keys/failure.js";
import { checkBoolean, checkInteger, checkTime, percentDecode } from "../keys/input.js";
import { amountProblem } from "../keys/limits.js";
import { fromEpoch, type Micros } from "../keys/time.js";
import { quote } from "../keys/token.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { toTimestamp } from "../rpc/timestamps.js";
import type { Request } from "../wire/request.js";
import { isObject, readJsonBody } from "./json-body.js";
import { inputFields, offersCsv, type Route, refusesNull, takesBody } from "./routes.js";

const A_LIMIT = '{"amount": 100, "per": "second"}';

function isText(value: unknown): value is string {
  return typeof value === "string";
}

/** Clients of the Strathon receiver may write a number as a string. */
function asNumber(value: unknown): unknown {
  return isText(value) && /^-?\d+(?:\.\d+)?$/.test(value.trim()) ? Number(value) : value;
}

function timeFromJson(name: string, value: unknown): Micros {
  const count = asNumber(value);
  if (isText(count)) return checkTime(name, count);
  const time = typeof count === "number" ? fromEpoch(count) : undefined;
  if (time === undefined) throw invalid(name, "must be a time in a string, or seconds or milliseconds since 1970");
  return time;
}

function limitFromJson(value: unknown, index: number): unknown {
  const path = `limits[${index}]`;
  if (!isObject(value)) throw invalid(path, `must be an object such as ${A_LIMIT}`);
  const { amount, per, anchor, time_zone: timeZone, ...others } = value;
  for (const name in others)
    throw invalid(path, `${quote(name)} is unknown; a limit has amount, per, anchor and time_zone`);
  const problem = amountProblem(`${path}.amount`, asNumber(amount));
  if (problem) throw problem;
  if (!isText(per)) throw invalid(`${path}.per`, "must be a string");
  if (!isText(timeZone ?? "")) throw invalid(`${path}.time_zone`, "must be a string");
  return {
    amount: BigInt(Number(amount)),
    per,
    anchor: anchor === undefined || anchor === null ? undefined : toTimestamp(timeFromJson(`${path}.anchor`, anchor)),
    timeZone: timeZone ?? undefined,
    clearAnchor: anchor === null,
    clearTimeZone: timeZone === null,
  };
}

function fromJson({ name, fieldKind, scalar }: DescField, value: unknown): unknown {
  if (name === "limits") {
    if (!Array.isArray(value)) throw invalid(name, `must be an array such as [${A_LIMIT}]`);
    return value.map(limitFromJson);
  }
  if (fieldKind === "list") {
    if (!Array.isArray(value) || !value.every(isText)) throw invalid(name, "must be an array of strings");
    // Protobuf cannot tell an empty list from none, and none would mean the default scopes.
    if (value.length === 0 && name.endsWith("scopes")) throw invalid(name, "must not be empty");
    if (value.length === 0 && name === "categories") throw invalid(name, "must not be empty; null means all");
  } else if (fieldKind === "map") {
    if (!isObject(value) || !Object.values(value).every(isText)) throw invalid(name, "must be an object of strings");
  } else if (scalar === ScalarType.BOOL) {
    if (typeof value !== "boolean") throw invalid(name, "must be true or false");
  } else if (scalar === ScalarType.DOUBLE) {
    if (typeof asNumber(value) !== "number") throw invalid(name, "must be a number");
    return Number(value);
  } else if (scalar === ScalarType.INT64) {
    if (!Number.isSafeInteger(asNumber(value)))
      throw invalid(name, "must be a whole number, from -(2^53 - 1) to 2^53 - 1");
    return BigInt(Number(value));
  } else if (fieldKind === "message") {
    return toTimestamp(timeFromJson(name, value));
  } else if (!isText(value)) {
    throw invalid(name, "must be a string");
  }
  return value;
}

function fromQuery({ name, scalar, fieldKind }: DescField, text: string): unknown {
  // Protobuf would treat this value as absent, and the list would then hold keys that the caller did not ask for.
  if (text === "" && (name === "project_id" || name === "created_by")) throw invalid(name, "must not be empty");
  // An unescaped "+" in a query has become a space.
  if (fieldKind === "message") return toTimestamp(checkTime(name, text.replace(/(T[\d:.,]+) (?=\d)/i, "$1+")));
  if (scalar === ScalarType.BOOL) return checkBoolean(name, text);
  return scalar === ScalarType.INT32 ? checkInteger(name, text, 1, MAX_PAGE) : text;
}

function fieldNamed(fields: DescField[], name: string, what: string, others: string[] = []): DescField {
  const field = fields.find((candidate) => candidate.name === name);
  if (field) return field;
  const known = [...fields.map((candidate) => candidate.name), ...others].join(", ");
  throw invalid(quote(name), `unknown ${what}; this route takes ${known || "none"}`);
}

function checkFormat([format = "json", ...others]: string[]): void {
  if (others.length > 0) throw invalid("format", "given more than once");
  if (format !== "json" && format !== "csv") throw invalid("format", `${quote(format)} is not json or csv`);
}

export async function decodeRequest(
  route: Route,
  parameters: Record<string, string>,
  query: string,
  request: Request,
): Promise<Message> {
  const fields = inputFields(route);
  const init: Record<string, unknown> = {};
  for (const [name, text] of Object.entries(parameters)) init[name] = percentDecode(text);
  const inQuery = new URLSearchParams(query);
  if (offersCsv(route)) {
    checkFormat(inQuery.getAll("format"));
    inQuery.delete("format");
  }
  for (const [name, text] of inQuery) {
    const field = fieldNamed(
      takesBody(route) ? [] : fields,
      name,
      "query parameter",
      offersCsv(route) ? ["format"] : [],
    );
    if (field.localName in init) throw invalid(name, "given more than once");
    init[field.localName] = fromQuery(field, text);
  }
  if (takesBody(route)) {
    const body = await readJsonBody(request);
    for (const [name, value] of Object.entries(body)) {
      const field = fieldNamed(fields, name, "field");
      if (value !== null || refusesNull(route, field)) init[field.localName] = fromJson(field, value);
    }
    // Null clears a field, but a name cannot be cleared.
    init.updateMask = { paths: Object.keys(body).filter((name) => name !== "name" || body.name !== null) };
  }
  return create(route.operation.method.input, init);
}
