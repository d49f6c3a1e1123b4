import { unavailable } from "../keys/failure.js";
import type { Request, Response } from "../rpc/call.js";
import { toFailure } from "../rpc/errors.js";
import { createRpcHandlers } from "../rpc/handlers.js";
import type { Readiness } from "../rpc/health.js";
import type { Backend } from "../rpc/operation.js";
import { serveManagement } from "./manage.js";
import { describeGateway } from "./openapi.js";
import { sendFailure, sendJson, sendWrongVerb } from "./respond.js";
import { FORWARD_AUTH, serveForwardAuth, serveVerify } from "./verify.js";

type Read = (query: string, request: Request, response: Response) => Promise<void>;

/** Every request enters here. Routing is on the raw target, so `..` and escapes in it can never change the route. */
export function createGateway(
  backend: Backend,
  readiness: Readiness,
  onFault: (error: unknown) => void,
): (request: Request, response: Response) => void {
  const rpcs = createRpcHandlers(backend, readiness);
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

  async function route(request: Request, response: Response): Promise<void> {
    const target = request.url ?? "";
    const mark = target.indexOf("?");
    const rawPath = mark < 0 ? target : target.slice(0, mark);
    if (rawPath.startsWith(FORWARD_AUTH)) return serveForwardAuth(backend, rawPath, request, response);
    const rpc = rpcs.get(rawPath);
    if (rpc) return rpc(request, response);

    const path = rawPath.endsWith("/") ? rawPath.slice(0, -1) : rawPath;
    const query = mark < 0 ? "" : target.slice(mark + 1);
    const read = reads.get(path);
    if (!read) return serveManagement(backend, path, query, request, response);
    if (request.method !== "GET" && request.method !== "HEAD") return sendWrongVerb(response, ["GET"]);
    return read(query, request, response);
  }

  return (request, response) => {
    route(request, response).catch((error: unknown) => {
      const failure = toFailure(error);
      // Too late for a status. Cutting the response off keeps half a list from passing for a whole one.
      if (response.headersSent) return void response.destroy(failure);
      if (failure !== error) onFault(error);
      sendFailure(response, failure);
    });
  };
}
