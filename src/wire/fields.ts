// Looks at a request's message field by field, for what protobuf's decoder lets pass or does not explain.
import { isUtf8 } from "node:buffer";
import {
  type DescField,
  type DescMessage,
  fromBinary,
  fromJson,
  type JsonObject,
  type JsonValue,
} from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { type Failure, invalid } from "../keys/failure.js";

/** A request's message, decompressed but not decoded. */
export interface Encoded {
  schema: DescMessage;
  json: boolean;
  bytes: Uint8Array;
}

interface BinaryField {
  number: number;
  /** The field's bytes including its tag, so that they can be decoded as a message. */
  whole: Uint8Array;
  /** The contents of a string field or a message field. */
  content: Uint8Array | undefined;
}

const MAP_KEY = 1;
const PROTO = Buffer.from("__proto__");

/** Stops at the first malformed field, and leaves it for the decoder to report. */
export function* binaryFields(bytes: Uint8Array): Iterable<BinaryField> {
  const reader = new BinaryReader(bytes);
  try {
    while (reader.pos < reader.len) {
      const start = reader.pos;
      const [number, wireType] = reader.tag();
      const content = wireType === WireType.LengthDelimited ? reader.bytes() : undefined;
      if (!content) reader.skip(wireType, number);
      yield { number, content, whole: bytes.subarray(start, reader.pos) };
    }
  } catch {
    return;
  }
}

/** Empty if the JSON is malformed. The decoder reports that. */
function jsonFields(bytes: Uint8Array): JsonObject {
  try {
    const parsed: JsonValue = JSON.parse(new TextDecoder().decode(bytes));
    return parsed && typeof parsed === "object" && !Array.isArray(parsed) ? parsed : {};
  } catch {
    return {};
  }
}

function hasProtoKey({ json, bytes }: Encoded, map: DescField): boolean {
  if (json) {
    const given = jsonFields(bytes);
    return Object.hasOwn(Object(given[map.name] ?? given[map.jsonName]), "__proto__");
  }
  const entries = [...binaryFields(bytes)].filter(({ number }) => number === map.number);
  const parts = entries.flatMap(({ content }) => (content ? [...binaryFields(content)] : []));
  return parts.some(({ number, content }) => number === MAP_KEY && content && PROTO.equals(content));
}

/** Finds input that decoding would silently change: it replaces bytes that are not UTF-8, and drops a `__proto__` key. */
export function findLossyField(message: Encoded): Failure | undefined {
  if (message.json && !isUtf8(message.bytes)) return invalid("body", "is not valid UTF-8");
  const map = message.schema.fields.find((field) => field.fieldKind === "map" && hasProtoKey(message, field));
  return map && invalid(map.name, '"__proto__" cannot be a name');
}

function fails(decode: () => unknown): boolean {
  try {
    decode();
    return false;
  } catch {
    return true;
  }
}

/** The first field that cannot be decoded by itself. */
export function undecodableField({ schema, json, bytes }: Encoded): DescField | undefined {
  if (json) {
    const bad = Object.entries(jsonFields(bytes)).find(([name, value]) =>
      fails(() => fromJson(schema, { [name]: value })),
    );
    return schema.fields.find(({ name, jsonName }) => name === bad?.[0] || jsonName === bad?.[0]);
  }
  for (const { number, whole } of binaryFields(bytes)) {
    if (fails(() => fromBinary(schema, whole))) return schema.fields.find((field) => field.number === number);
  }
  return undefined;
}
