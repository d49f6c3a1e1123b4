import type { UniversalHandler } from "@connectrpc/connect/protocol";
import type { Backend } from "../rpc/backend.js";
import { serveThroughConnect } from "./adapter.js";
import { readUpTo } from "./body.js";
import { answerDirectCall, asDirectCall, type Reply } from "./direct.js";
import type { Readiness } from "./health.js";
import type { Request, Response } from "./request.js";
import { createHandlers } from "./router.js";
import { sendTrailersOnly } from "./trailers-only.js";

export type Handler = (request: Request, response: Response) => Promise<void>;

function send(response: Response, { status, headers, body, trailers }: Reply): void {
  if (trailers) response.addTrailers(trailers);
  if (body) response.writeHead(status, headers).end(body);
  else sendTrailersOnly(response, headers);
}

async function serve(backend: Backend, connect: UniversalHandler, request: Request, response: Response): Promise<void> {
  const call = asDirectCall(request.method, connect.requestPath, request.headers);
  const body = call && (await readUpTo(request, call.maxBytes));
  const reply = body && answerDirectCall(backend.verifier, call, body);
  if (reply) send(response, await reply);
  else await serveThroughConnect(backend, connect, request, response, body);
}

/** The handler for each RPC, by its path. */
export function createRpcHandlers(backend: Backend, readiness: Readiness): Map<string, Handler> {
  const handlers = new Map<string, Handler>();
  for (const connect of createHandlers(backend, readiness)) {
    handlers.set(connect.requestPath, (request, response) => serve(backend, connect, request, response));
  }
  return handlers;
}
