import { createContextValues } from "@connectrpc/connect";
import type { UniversalHandler } from "@connectrpc/connect/protocol";
import { universalRequestFromNodeRequest, universalResponseToNodeResponse } from "@connectrpc/connect-node";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import type { Backend } from "../rpc/operation.js";
import { withinBatchLimit } from "./batch-limit.js";
import { CUT_OFF } from "./body.js";
import { beginCall, type Request, type Response } from "./request.js";
import { EXCHANGE } from "./router.js";
import { answerUndecodable } from "./undecodable.js";

/** Leaves the request open when Connect stops reading early, so that the error can still be sent. */
async function* bodyOf(request: Request, alreadyRead: Buffer | undefined): AsyncIterable<Uint8Array> {
  if (alreadyRead) yield alreadyRead;
  if (!request.readableEnded) yield* request.iterator({ destroyOnReturn: false });
  if (request.aborted) throw CUT_OFF;
}

/** Serves one RPC through Connect. `alreadyRead` is the start of the body, if the direct path gave up on it. */
export async function serveThroughConnect(
  backend: Backend,
  handler: UniversalHandler,
  request: Request,
  response: Response,
  alreadyRead?: Buffer,
): Promise<void> {
  const exchange = { call: beginCall(request, response, backend.trustedProxies), decoded: false };
  response.setHeader("cache-control", "no-store");
  try {
    const values = createContextValues().set(EXCHANGE, exchange);
    const universal = universalRequestFromNodeRequest(request, response, undefined, values);
    const body = bodyOf(request, alreadyRead);
    const isBatch = handler.method === ApiKeyService.method.batchVerifyKeys;
    let answer = await handler({ ...universal, body: isBatch ? withinBatchLimit(body, universal.header) : body });
    if (!exchange.decoded && answer.body) {
      answer = await answerUndecodable(backend, exchange.call, handler, universal, answer);
    }
    // Connect escapes ":" and the like, which @grpc/grpc-js does not undo. Every client undoes what encodeURI does.
    const message = answer.trailer?.get("grpc-message");
    if (message) answer.trailer?.set("grpc-message", encodeURI(decodeURIComponent(message)));
    request.resume();
    await universalResponseToNodeResponse(answer, response);
  } catch {
    // Handlers' errors are in the answer. What is left is a malformed Host header, or a caller that went away.
    if (response.headersSent) response.destroy();
    else response.writeHead(400).end();
  }
}
