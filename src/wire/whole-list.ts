// Connect encodes a response in one synchronous step, which for a very long list would hold up every verification.
// So such a list is encoded here, a page at a time. Its handler gives Connect an empty message, and the adapter puts
// these bytes in its place. Headers, trailers and errors stay Connect's work.
import { type Message, toBinary, toJsonString } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import type { UniversalServerResponse } from "@connectrpc/connect/protocol";
import type { RowsField } from "../rpc/all-pages.js";
import { FRAME_HEADER } from "./body.js";

function toBinaryRows(field: RowsField, rows: Message[]): Uint8Array {
  const writer = new BinaryWriter();
  for (const row of rows) writer.tag(field.number, WireType.LengthDelimited).bytes(toBinary(field.message, row));
  return writer.finish();
}

function toJsonRows(field: RowsField, rows: Message[], isFirst: boolean): Uint8Array {
  return Buffer.from((isFirst ? "" : ",") + rows.map((row) => toJsonString(field.message, row)).join(","));
}

/** Encodes the rows of all these pages as the parts of one message. It stops if the caller cancels. */
export async function encodePages(
  field: RowsField,
  pages: AsyncIterable<Message[]>,
  json: boolean,
  signal: AbortSignal,
): Promise<Uint8Array[]> {
  const parts: Uint8Array[] = [];
  for await (const rows of pages) {
    signal.throwIfAborted();
    parts.push(json ? toJsonRows(field, rows, parts.length === 0) : toBinaryRows(field, rows));
  }
  return json ? [Buffer.from(`{"${field.jsonName}":[`), ...parts, Buffer.from("]}")] : parts;
}

function frameHeader(length: number): Uint8Array {
  const header = Buffer.alloc(FRAME_HEADER);
  header.writeUInt32BE(length, 1);
  return header;
}

async function* replaceFirstChunk(body: AsyncIterable<Uint8Array>, parts: Uint8Array[]): AsyncIterable<Uint8Array> {
  let isFirst = true;
  for await (const chunk of body) {
    yield* isFirst ? parts : [chunk];
    isFirst = false;
  }
}

/** Takes a successful answer. Its message is the first chunk of its body, and gRPC-Web's trailers are the second. */
export function withEncodedMessage(answer: UniversalServerResponse, parts: Uint8Array[]): UniversalServerResponse {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const header = new Headers(answer.header);
  const isFramed = /grpc/.test(header.get("content-type") ?? "");
  if (!isFramed) header.set("content-length", String(length));
  const message = isFramed ? [frameHeader(length), ...parts] : parts;
  return { ...answer, header, body: answer.body && replaceFirstChunk(answer.body, message) };
}
