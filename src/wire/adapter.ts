import { createContextValues } from "@connectrpc/connect";
import type { UniversalHandler, UniversalServerRequest, UniversalServerResponse } from "@connectrpc/connect/protocol";
import { universalRequestFromNodeRequest, universalResponseToNodeResponse } from "@connectrpc/connect-node";
import { toConnectError } from "../keys/failure-responses.js";
import type { Backend } from "../rpc/backend.js";
import { BATCHES, batchProblem } from "./batch-limit.js";
import { CUT_OFF, MAX_BATCH_BODY_BYTES, MAX_BODY_BYTES } from "./body.js";
import { findLossyField } from "./fields.js";
import { withInspectedMessage } from "./message.js";
import { beginCall, type Request, type Response } from "./request.js";
import { EXCHANGE, type Exchange } from "./router.js";
import { sendTrailersOnly } from "./trailers-only.js";
import { answerUndecodable } from "./undecodable.js";
import { withEncodedMessage } from "./whole-list.js";

/** Connect builds a URL that nothing reads. HTTP/1.0 names no host for it, and Node names an IPv6 one wrongly. */
const ANY_HOST = { host: "localhost", ":authority": "localhost" };

/** Leaves the request open when Connect stops reading early, so that the error can still be sent. */
async function* bodyOf(request: Request, alreadyRead: Buffer | undefined): AsyncIterable<Uint8Array> {
  if (alreadyRead) yield alreadyRead;
  if (!request.readableEnded) yield* request.iterator({ destroyOnReturn: false });
  if (request.aborted) throw CUT_OFF;
}

function withBody(
  { method }: UniversalHandler,
  request: UniversalServerRequest,
  body: AsyncIterable<Uint8Array>,
  exchange: Exchange,
): UniversalServerRequest {
  if (method.methodKind !== "unary") return { ...request, body };
  const isBatch = BATCHES.has(method);
  const json = /json/i.test(request.header.get("content-type") ?? "");
  return withInspectedMessage(request, body, isBatch ? MAX_BATCH_BODY_BYTES : MAX_BODY_BYTES, (bytes) => {
    const message = { schema: method.input, json, bytes };
    const problem = (isBatch && batchProblem(message)) || findLossyField(message);
    if (problem) throw toConnectError(problem);
    exchange.message = message;
  });
}

async function send(answer: UniversalServerResponse, response: Response): Promise<void> {
  const { status, header = [], trailer } = answer;
  if (status === 405) response.setHeader("allow", "POST");
  // Connect has waited for the first message, so an error that is known by now came before any message.
  const message = trailer?.get("grpc-message");
  // Connect escapes ":" and the like, which @grpc/grpc-js does not undo. Every client undoes what encodeURI does.
  if (message) trailer?.set("grpc-message", encodeURI(decodeURIComponent(message)));
  const failed = trailer && (trailer.get("grpc-status") ?? "0") !== "0";
  if (failed) sendTrailersOnly(response, Object.fromEntries([...header, ...trailer]));
  else await universalResponseToNodeResponse(answer, response);
}

/** Serves one RPC through Connect. `alreadyRead` is the start of the body, if the direct path gave up on it. */
export async function serveThroughConnect(
  backend: Backend,
  handler: UniversalHandler,
  request: Request,
  response: Response,
  alreadyRead?: Buffer,
): Promise<void> {
  const exchange: Exchange = { call: beginCall(request, response, backend.trustedProxies), decoded: false };
  response.setHeader("cache-control", "no-store");
  response.setHeader("x-content-type-options", "nosniff");
  Object.assign(request.headers, ANY_HOST);
  try {
    const values = createContextValues().set(EXCHANGE, exchange);
    const universal = universalRequestFromNodeRequest(request, response, undefined, values);
    let answer = await handler(withBody(handler, universal, bodyOf(request, alreadyRead), exchange));
    if (!exchange.decoded && answer.body) {
      answer = await answerUndecodable(backend, exchange, handler, universal, answer);
    }
    if (exchange.encodedResponse) answer = withEncodedMessage(answer, exchange.encodedResponse);
    request.resume();
    await send(answer, response);
  } catch {
    // Handlers' errors are in the answer. What is left is a malformed target, or a caller that went away.
    if (response.headersSent) response.destroy();
    else response.writeHead(400).end();
  }
}
