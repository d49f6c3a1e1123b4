import { pipeline } from "node:stream/promises";
import { notFound } from "../keys/failure.js";
import { jsonHeaders } from "../keys/failure-responses.js";
import { allPages, type ListRequest, type ListResponse, rowsFieldOf } from "../rpc/all-pages.js";
import type { Backend } from "../rpc/backend.js";
import { beginCall, type Request, type Response } from "../wire/request.js";
import { decodeRequest } from "./decode.js";
import { encodeMessage, encodeWholeList } from "./encode.js";
import { sendJson, sendText, sendWrongVerb } from "./respond.js";
import { offersCsv, type Route, routesAt } from "./routes.js";
import { serveCsv } from "./serve-csv.js";

function isStreamed({ wholeList }: Route, { limit }: ListRequest, { nextCursor }: ListResponse): boolean {
  if (!wholeList || limit !== undefined) return false;
  return wholeList === "streamed" || nextCursor !== undefined;
}

/** Maps a management route onto its RPC. Rejects with the Failure to send. */
export async function serveManagement(
  backend: Backend,
  path: string,
  query: string,
  request: Request,
  response: Response,
): Promise<void> {
  const candidates = routesAt(path);
  if (candidates.length === 0) throw notFound("route");
  const isHead = request.method === "HEAD";
  const match = candidates.find(({ route }) => route.verb === (isHead ? "GET" : request.method));
  const verbs = candidates.map(({ route }) => route.verb);
  if (!match) return sendWrongVerb(response, verbs);

  const { route, parameters } = match;
  // Some responses below are streamed or empty, and do not go through respond.ts.
  response.setHeader("x-content-type-options", "nosniff");
  const call = beginCall(request, response, backend.trustedProxies);
  if (offersCsv(route) && new URLSearchParams(query).get("format") === "csv") {
    return serveCsv(route.operation, backend, call, () => decodeRequest(route, parameters, query, request), response);
  }
  let input: ListRequest | undefined;
  const output = await route.operation.run(backend, call, async () => {
    input = await decodeRequest(route, parameters, query, request);
    return input;
  });

  if ("etag" in output) response.setHeader("etag", `"${output.etag}"`);
  if (route.textField) {
    sendText(response, String(Reflect.get(output, route.textField)));
  } else if (isHead) {
    response.writeHead(route.status, jsonHeaders()).end();
  } else if (input && isStreamed(route, input, output)) {
    const pages = allPages(route.operation, backend, call, input, output);
    const text = encodeWholeList(rowsFieldOf(route.operation.method.output), pages);
    await pipeline(text, response.writeHead(200, jsonHeaders()));
  } else if (route.status === 204) {
    response.writeHead(204).end();
  } else {
    sendJson(response, route.status, encodeMessage(route.operation.method.output, output));
  }
}
