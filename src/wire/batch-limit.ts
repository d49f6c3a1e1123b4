// A mebibyte holds half a million empty requests, and decoding them would stall everyone for a second. So the
// requests of a batch are counted first, with no messages built. Connect is left to report any other flaw.
import { BinaryReader } from "@bufbuild/protobuf/wire";
import { Code, ConnectError } from "@connectrpc/connect";
import { readAllBytes } from "@connectrpc/connect/protocol";
import { toConnectError } from "../keys/answers.js";
import { invalid } from "../keys/failure.js";
import { MAX_BATCH } from "../lease/lease.js";
import { COMPRESSIONS, FRAME_HEADER, MAX_BATCH_BODY_BYTES } from "./body.js";

const TOO_MANY = invalid("requests", `at most ${MAX_BATCH}`);

async function messageIn(body: Uint8Array, header: Headers): Promise<Uint8Array> {
  const framed = /grpc/i.test(header.get("content-type") ?? "");
  const message = framed ? body.subarray(FRAME_HEADER) : body;
  if (framed && Buffer.from(body.subarray(0, FRAME_HEADER)).readUInt32BE(1) !== message.length) {
    throw toConnectError(invalid("body", "must be one whole frame"));
  }
  const encoding = framed ? (body[0] ?? 0) & 1 && header.get("grpc-encoding") : header.get("content-encoding");
  return COMPRESSIONS.find(({ name }) => name === encoding)?.decompress(message, MAX_BATCH_BODY_BYTES) ?? message;
}

function countRequests(message: Uint8Array, header: Headers): number {
  if (/json/i.test(header.get("content-type") ?? "")) {
    const { requests }: { requests?: unknown } = JSON.parse(new TextDecoder().decode(message));
    return Array.isArray(requests) ? requests.length : 0;
  }
  let count = 0;
  for (const reader = new BinaryReader(message); reader.pos < reader.len && count <= MAX_BATCH; count++) {
    const [field, wireType] = reader.tag();
    reader.skip(wireType, field);
  }
  return count;
}

/** The body as it came, or else an error thrown where Connect will answer with it. */
export async function* withinBatchLimit(body: AsyncIterable<Uint8Array>, header: Headers): AsyncIterable<Uint8Array> {
  const bytes = await readAllBytes(body, MAX_BATCH_BODY_BYTES + FRAME_HEADER).catch(() => {
    throw new ConnectError("body: larger than 1 MiB", Code.ResourceExhausted);
  });
  let count = 0;
  try {
    count = countRequests(await messageIn(bytes, header), header);
  } catch (error) {
    if (error instanceof ConnectError) throw error;
  }
  if (count > MAX_BATCH) throw toConnectError(TOO_MANY);
  yield bytes;
}
