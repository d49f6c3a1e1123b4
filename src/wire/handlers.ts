import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import type { Backend } from "../rpc/operation.js";
import { serveThroughConnect } from "./adapter.js";
import { serveVerifyKey } from "./direct.js";
import type { Readiness } from "./health.js";
import type { Request, Response } from "./request.js";
import { createHandlers } from "./router.js";

export type Handler = (request: Request, response: Response) => Promise<void>;

/** The handler for each RPC, by its path. */
export function createRpcHandlers(backend: Backend, readiness: Readiness): Map<string, Handler> {
  const handlers = new Map<string, Handler>();
  for (const connect of createHandlers(backend, readiness)) {
    const direct = connect.method === ApiKeyService.method.verifyKey;
    handlers.set(connect.requestPath, (request, response) => {
      const adapter = (read?: Buffer): Promise<void> => serveThroughConnect(backend, connect, request, response, read);
      return direct ? serveVerifyKey(backend.verifier, request, response, adapter) : adapter();
    });
  }
  return handlers;
}
