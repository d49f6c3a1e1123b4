// The direct path on an HTTP/2 stream itself, without the request and response that Node would wrap it in.
import { constants, type IncomingHttpHeaders, type ServerHttp2Stream } from "node:http2";
import type { Verifier } from "../verify/verifier.js";
import { readUpTo } from "./body.js";
import { answerDirectCall, asDirectCall, type DirectCall, type Reply } from "./direct.js";

/** Passes the stream on, to be served as an ordinary request. `alreadyRead` is the start of its body. */
export type HandOver = (alreadyRead?: Buffer) => void;

function send(stream: ServerHttp2Stream, { status, headers, body, trailers }: Reply): void {
  if (stream.destroyed || stream.closed) return;
  headers[":status"] = status;
  stream.respond(headers, { endStream: !body, waitForTrailers: trailers !== undefined });
  if (trailers) stream.on("wantTrailers", () => stream.sendTrailers(trailers));
  if (body) stream.end(body);
}

async function serve(
  verifier: Verifier,
  call: DirectCall,
  stream: ServerHttp2Stream,
  handOver: HandOver,
): Promise<void> {
  const body = await readUpTo(stream, call.maxBytes);
  const reply = answerDirectCall(verifier, call, body);
  if (reply) send(stream, await reply);
  else handOver(body);
}

export function serveStream(
  verifier: Verifier,
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
  handOver: HandOver,
): void {
  const call = !headers.host && !headers.expect && asDirectCall(headers[":method"], headers[":path"], headers);
  if (call) serve(verifier, call, stream, handOver).catch(() => stream.close(constants.NGHTTP2_INTERNAL_ERROR));
  else handOver();
}
