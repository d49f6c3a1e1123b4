import { Code, ConnectError } from "@connectrpc/connect";
import { readAllBytes, type UniversalServerRequest } from "@connectrpc/connect/protocol";
import { COMPRESSIONS, FRAME_HEADER } from "./body.js";

const COMPRESSED = 1;
const NOT_ONE_FRAME = "body: must be one whole frame";

type Body = AsyncIterable<Uint8Array>;
type Inspect = (message: Uint8Array) => void;

function compressionNamed(name: string | null) {
  return COMPRESSIONS.find((compression) => compression.name === name);
}

function tooLarge(limit: number): ConnectError {
  const size = limit < 2 ** 20 ? `${limit / 2 ** 10} KiB` : `${limit / 2 ** 20} MiB`;
  return new ConnectError(`body: larger than ${size}`, Code.ResourceExhausted);
}

async function readWhole(body: Body, limit: number, framing: number): Promise<Buffer> {
  try {
    return Buffer.from(await readAllBytes(body, limit + framing));
  } catch (error) {
    if (ConnectError.from(error).code !== Code.ResourceExhausted) throw error;
    throw tooLarge(limit);
  }
}

async function* bareBody(body: Body, encoding: string | null, limit: number, inspect: Inspect): Body {
  const sent = await readWhole(body, limit, 0);
  const message = (await compressionNamed(encoding)?.decompress(sent, limit)) ?? sent;
  inspect(message);
  yield message;
}

async function* framedBody(body: Body, encoding: string | null, limit: number, inspect: Inspect): Body {
  const frame = await readWhole(body, limit, FRAME_HEADER);
  if (frame.length < FRAME_HEADER) return yield frame;
  const [flags, length, sent] = [frame.readUInt8(0), frame.readUInt32BE(1), frame.subarray(FRAME_HEADER)];
  if (length > limit) throw tooLarge(limit);
  if (sent.length < length) throw new ConnectError(NOT_ONE_FRAME, Code.InvalidArgument);
  // gRPC's code for a second message in a unary call.
  if (sent.length > length) throw new ConnectError(NOT_ONE_FRAME, Code.Unimplemented);

  const message = flags & COMPRESSED ? await compressionNamed(encoding)?.decompress(sent, limit) : sent;
  if (!message) throw new ConnectError("body: compressed, but with no grpc-encoding", Code.InvalidArgument);
  inspect(message);
  frame.writeUInt8(flags & ~COMPRESSED, 0);
  frame.writeUInt32BE(message.length, 1);
  yield frame.subarray(0, FRAME_HEADER);
  yield message;
}

/**
 * A unary request whose message is decompressed, and shown to `inspect` before Connect decodes it. Errors are thrown
 * from the body, where Connect answers with them.
 */
export function withInspectedMessage(
  request: UniversalServerRequest,
  body: Body,
  limit: number,
  inspect: Inspect,
): UniversalServerRequest {
  if (/grpc/i.test(request.header.get("content-type") ?? "")) {
    return { ...request, body: framedBody(body, request.header.get("grpc-encoding"), limit, inspect) };
  }
  const header = new Headers(request.header);
  const encoding = header.get("content-encoding");
  // An encoding that is not known stays, for Connect to refuse.
  if (compressionNamed(encoding)) header.delete("content-encoding");
  header.delete("content-length");
  return { ...request, header, body: bareBody(body, encoding, limit, inspect) };
}
