// Encodes an RPC's message as REST's JSON: names in snake_case, null for absent fields, and times to the microsecond.
import type { DescField, DescMessage, Message } from "@bufbuild/protobuf";
import { type Timestamp, TimestampSchema } from "@bufbuild/protobuf/wkt";
import { formatTime } from "../keys/time.js";
import type { RowsField } from "../rpc/all-pages.js";
import { fromTimestamp } from "../rpc/timestamps.js";

type Json = Record<string, unknown>;

/** The message in a field, unless it is a well-known type. */
export function ownMessage({ message }: DescField): DescMessage | undefined {
  return message?.typeName.startsWith("strathon.") ? message : undefined;
}

/** The lists of projects and events go by the name that a Strathon receiver gives them. */
export function restName({ name }: DescField): string {
  return name === "projects" || name === "events" ? "data" : name;
}

/** `[]` would read as allowing no address, or as posting no category. */
export function isNullWhenEmpty({ name, message }: DescField): boolean {
  return name === "allowed_ips" || name === "categories" || /Limit$/.test(message?.name ?? "");
}

/** Only an answer about something that has limits says where they stand, and only a limit with a schedule shows one. */
export function isOmittedWhenEmpty({ fieldKind, message, parent, name }: DescField): boolean {
  if (parent.name.endsWith("Limit")) return name === "anchor" || name === "time_zone";
  return fieldKind === "list" && /Limit(?:State|Use)$/.test(message?.name ?? "");
}

/** REST has no such fields: it clears a field with `null`, and sends an ETag as a header. */
export function isRpcOnly({ name }: DescField): boolean {
  return name.startsWith("clear_") || name === "etag" || name === "stamp";
}

/** A response's single resource stands at the top level, beside any other fields. */
export function isFlattened(field: DescField): boolean {
  return field.parent.name.endsWith("Response") && field.fieldKind === "message" && ownMessage(field) !== undefined;
}

function encodeValue(field: DescField, value: unknown): unknown {
  if (Array.isArray(value)) {
    return value.length === 0 && isNullWhenEmpty(field) ? null : value.map((item) => encodeValue(field, item));
  }
  if (value === undefined) return null;
  if (typeof value === "bigint") return Number(value);
  // The type comes from the descriptor, because a metadata map can hold a `$typeName` of its own.
  if (field.message?.typeName === TimestampSchema.typeName) return formatTime(fromTimestamp(value as Timestamp));
  const schema = ownMessage(field);
  return schema ? encodeMessage(schema, value as Message) : value;
}

export function encodeMessage(schema: DescMessage, message: Message): Json {
  const json: Json = {};
  for (const field of schema.fields) {
    const value = encodeValue(field, (message as Json)[field.localName]);
    const isEmpty = value === null || (Array.isArray(value) && value.length === 0);
    if (isRpcOnly(field) || (isEmpty && isOmittedWhenEmpty(field))) continue;
    if (isFlattened(field)) Object.assign(json, value);
    else json[restName(field)] = value;
  }
  return json;
}

/** The text of one response that has the rows of all these pages. It holds one page in memory at a time. */
export async function* encodeWholeList(field: RowsField, pages: AsyncIterable<Message[]>): AsyncIterable<string> {
  yield `{"${restName(field)}":[`;
  let comma = "";
  for await (const rows of pages) {
    yield comma + rows.map((row) => JSON.stringify(encodeMessage(field.message, row))).join(",");
    comma = ",";
  }
  yield '],"next_cursor":null}';
}
