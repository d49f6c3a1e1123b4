import { createGateway } from "../gateway/gateway.js";
import { sendFailure } from "../gateway/respond.js";
import { toFailure } from "../rpc/errors.js";
import type { Backend } from "../rpc/operation.js";
import { createRpcHandlers } from "../wire/handlers.js";
import type { Readiness } from "../wire/health.js";
import type { Request, Response } from "../wire/request.js";

/** Every request enters here. Routing is on the raw target, so `..` and escapes in it can never change the route. */
export function createDispatcher(
  backend: Backend,
  readiness: Readiness,
  onFault: (error: unknown) => void,
): (request: Request, response: Response) => void {
  const rpcs = createRpcHandlers(backend, readiness);
  const gateway = createGateway(backend, readiness);

  function route(request: Request, response: Response): Promise<void> {
    const target = request.url ?? "";
    const mark = target.indexOf("?");
    const path = mark < 0 ? target : target.slice(0, mark);
    const rpc = rpcs.get(path);
    return rpc ? rpc(request, response) : gateway(path, mark < 0 ? "" : target.slice(mark + 1), request, response);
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
