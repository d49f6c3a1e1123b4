import { createGateway } from "../gateway/gateway.js";
import { sendFailure } from "../gateway/respond.js";
import { invalid } from "../keys/failure.js";
import { isHeaderNamed } from "../keys/token.js";
import type { Backend } from "../rpc/backend.js";
import { toFailure } from "../rpc/errors.js";
import { serveStream } from "../wire/direct-stream.js";
import { createRpcHandlers, type Handler } from "../wire/handlers.js";
import type { Readiness } from "../wire/health.js";
import type { Request, Response } from "../wire/request.js";
import { redirectToConsole } from "./console.js";
import type { Handlers } from "./http.js";

const HOST = /^[\w.~%!$&'()*+,;=:[\]-]*$/;
const SCHEME_AND_HOST = /^https?:\/\/[^/?#]*/i;
const ACCEPTS_HTML = /(?:^|,)\s*text\/html\b(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))/i;
const BAD_HOST = invalid("Host", "must be one host name or address");

/** RFC 9112, section 3.2. Node checks only that there is one. */
function hasBadHost({ headers, rawHeaders }: Request): boolean {
  let count = 0;
  for (let at = 0; at < rawHeaders.length; at += 2) if (isHeaderNamed(rawHeaders[at], "host")) count++;
  return count > 1 || !HOST.test(headers.host ?? "");
}

/** The path and the query, also of a target that is a whole URL, as one sent to a proxy is. */
function targetOf({ url = "" }: Request): string {
  return url.startsWith("/") ? url : url.replace(SCHEME_AND_HOST, "");
}

/** A browser asks for HTML by name when it opens a page. Other callers accept anything, or name other types. */
function isBrowserVisit({ method, headers }: Request): boolean {
  return (method === "GET" || method === "HEAD") && ACCEPTS_HTML.test(headers.accept ?? "");
}

/** Every request enters here. Routing is on the raw target, so `..` and escapes in it can never change the route. */
export function createDispatcher(
  backend: Backend,
  readiness: Readiness,
  consoleFiles: Map<string, Handler> | undefined,
  onFault: (error: unknown) => void,
): Handlers {
  const exact = new Map([...createRpcHandlers(backend, readiness), ...(consoleFiles ?? [])]);
  const gateway = createGateway(backend, readiness);

  function route(request: Request, response: Response): Promise<void> {
    if (hasBadHost(request)) return Promise.reject(BAD_HOST);
    const target = targetOf(request);
    const mark = target.indexOf("?");
    const path = mark < 0 ? target : target.slice(0, mark);
    // Temporary, because the console can be turned off and browsers remember a permanent redirect.
    if (path === "/" && consoleFiles && isBrowserVisit(request)) return redirectToConsole(response, 302);
    const handler = exact.get(path);
    return handler
      ? handler(request, response)
      : gateway(path, mark < 0 ? "" : target.slice(mark + 1), request, response);
  }

  function serve(request: Request, response: Response): void {
    route(request, response).catch((error: unknown) => {
      const failure = toFailure(error);
      // Too late for a status. Cutting the response off keeps half a list from passing for a whole one.
      if (response.headersSent) return void response.destroy(failure);
      if (failure !== error) onFault(error);
      sendFailure(response, failure);
    });
  }

  return {
    request: serve,
    stream: (stream, headers, handOver) => serveStream(backend.verifier, stream, headers, handOver),
  };
}
