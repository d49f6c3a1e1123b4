import { pipeline } from "node:stream/promises";
import { isMessage, type Message } from "@bufbuild/protobuf";
import {
  ApiKeySchema,
  type ListKeysRequest,
  ListKeysRequestSchema,
  type ListKeysResponse,
  ListKeysResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { jsonHeaders } from "../keys/answers.js";
import { notFound } from "../keys/failure.js";
import { listKeys } from "../rpc/find-keys.js";
import type { Backend, Call } from "../rpc/operation.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { beginCall, type Request, type Response } from "../wire/request.js";
import { decodeRequest } from "./decode.js";
import { encodeMessage } from "./encode.js";
import { sendJson, sendWrongVerb } from "./respond.js";
import { routesAt } from "./routes.js";

/** One page in memory at a time. Each is authenticated anew, so a caller revoked midway gets no more. */
async function* allKeys(
  backend: Backend,
  call: Call,
  request: ListKeysRequest,
  first: ListKeysResponse,
): AsyncIterable<string> {
  yield '{"api_keys":[';
  for (let page = first, comma = ""; ; ) {
    const keys = page.apiKeys.map((key) => JSON.stringify(encodeMessage(ApiKeySchema, key)));
    if (keys.length > 0) {
      yield comma + keys.join(",");
      comma = ",";
    }
    const cursor = page.nextCursor;
    if (!cursor) break;
    page = await listKeys.run(backend, call, async () => ({ ...request, limit: MAX_PAGE, cursor }));
  }
  yield '],"next_cursor":null}';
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
  const call = beginCall(request, response, backend.trustedProxies);
  let input: Message | undefined;
  const output = await route.operation.run(backend, call, async () => {
    input = await decodeRequest(route, parameters, query, request);
    return input;
  });

  if (isHead) {
    response.writeHead(route.status, jsonHeaders()).end();
  } else if (isMessage(input, ListKeysRequestSchema) && isMessage(output, ListKeysResponseSchema) && !input.limit) {
    await pipeline(allKeys(backend, call, input, output), response.writeHead(200, jsonHeaders()));
  } else if (route.status === 204) {
    response.writeHead(204).end();
  } else {
    sendJson(response, route.status, encodeMessage(route.operation.method.output, output));
  }
}
