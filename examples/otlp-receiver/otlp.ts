// Just enough of OTLP's two encodings to find the spans' names.
import type { IncomingMessage } from "node:http";
import { gunzipSync } from "node:zlib";
import { BinaryReader } from "@bufbuild/protobuf/wire";

const MAX_BYTES = 4 * 1024 * 1024;
/** The field numbers of resource_spans, scope_spans, spans and name. */
const PATH_TO_NAMES = [1, 2, 2, 5];

interface JsonExport {
  resourceSpans?: { scopeSpans?: { spans?: { name: string }[] }[] }[];
}

function* valuesAt(bytes: Uint8Array, [wanted, ...deeper]: number[]): Generator<Uint8Array> {
  if (wanted === undefined) return yield bytes;
  for (const reader = new BinaryReader(bytes); reader.pos < reader.len; ) {
    const [field, wireType] = reader.tag();
    if (field === wanted) yield* valuesAt(reader.bytes(), deeper);
    else reader.skip(wireType, field);
  }
}

export async function readSpanNames(request: IncomingMessage, json: boolean): Promise<string[]> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request) {
    size += chunk.length;
    if (size > MAX_BYTES) throw new Error("too large");
    chunks.push(chunk);
  }
  const raw = Buffer.concat(chunks);
  const body = request.headers["content-encoding"] === "gzip" ? gunzipSync(raw, { maxOutputLength: MAX_BYTES }) : raw;
  if (!json) return [...valuesAt(body, PATH_TO_NAMES)].map((name) => Buffer.from(name).toString());
  const { resourceSpans = [] }: JsonExport = JSON.parse(body.toString());
  return resourceSpans
    .flatMap(({ scopeSpans = [] }) => scopeSpans)
    .flatMap(({ spans = [] }) => spans.map(({ name }) => name));
}
