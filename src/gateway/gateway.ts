import { unavailable } from "../keys/failure.js";
import type { Backend } from "../rpc/backend.js";
import type { Readiness } from "../wire/health.js";
import type { Request, Response } from "../wire/request.js";
import { serveManagement } from "./manage.js";
import { describeGateway } from "./openapi.js";
import { sendJson, sendWrongVerb } from "./respond.js";
import { FORWARD_AUTH, serveForwardAuth, serveVerify } from "./verify.js";

type Read = (query: string, request: Request, response: Response) => Promise<void>;

/** Serves every path that does not belong to an RPC. Rejects with the Failure to send. */
export type Gateway = (rawPath: string, query: string, request: Request, response: Response) => Promise<void>;

/**
 * A proxy may pass on the end user's Content-Length without the body. On a kept connection, the start of the next
 * request would then be taken for that body.
 */
function closeIfBodyAnnounced({ headers }: Request, response: Response): void {
  const announced = (headers["content-length"] ?? "0") !== "0" || headers["transfer-encoding"] !== undefined;
  if (announced) response.shouldKeepAlive = false;
}

export function createGateway(backend: Backend, readiness: Readiness): Gateway {
  const openapi = describeGateway();
  const reads = new Map<string, Read>([
    ["/v1/verify", (query, request, response) => serveVerify(backend, query, request, response)],
    ["/health", async (_query, _request, response) => sendJson(response, 200, { status: "ok" })],
    ["/openapi.json", async (_query, _request, response) => sendJson(response, 200, openapi)],
    [
      "/ready",
      async (_query, _request, response) => {
        if (!(await readiness.ready())) throw unavailable();
        sendJson(response, 200, { status: "ready" });
      },
    ],
  ]);

  return async (rawPath, query, request, response) => {
    if (rawPath.startsWith(FORWARD_AUTH)) {
      closeIfBodyAnnounced(request, response);
      return serveForwardAuth(backend, rawPath, request, response);
    }
    if (rawPath === "*" && request.method === "OPTIONS") {
      return void response.writeHead(204, { "x-content-type-options": "nosniff" }).end();
    }
    const path = rawPath.endsWith("/") ? rawPath.slice(0, -1) : rawPath;
    const read = reads.get(path);
    if (!read) return serveManagement(backend, path, query, request, response);
    closeIfBodyAnnounced(request, response);
    if (request.method !== "GET" && request.method !== "HEAD") return sendWrongVerb(response, ["GET"]);
    await read(query, request, response);
  };
}
