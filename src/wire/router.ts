import { create, type Message } from "@bufbuild/protobuf";
import {
  type ConnectRouterOptions,
  createConnectRouter,
  createContextKey,
  type HandlerContext,
} from "@connectrpc/connect";
import type { UniversalHandler } from "@connectrpc/connect/protocol";
import { Health } from "../../gen/health/v1/health_pb.js";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { ProjectService } from "../../gen/strathon/auth/v1/project_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { Failure } from "../keys/failure.js";
import { toConnectError } from "../keys/failure-responses.js";
import { limitHeaders } from "../keys/limit-state.js";
import { allPages, type ListRequest, type ListResponse, rowsFieldOf } from "../rpc/all-pages.js";
import type { Backend, Call } from "../rpc/backend.js";
import { toFailure } from "../rpc/errors.js";
import type { Operation } from "../rpc/operation.js";
import { OPERATIONS } from "../rpc/operation-list.js";
import { renewLeases } from "../rpc/renew-leases.js";
import { reportUsage } from "../rpc/report-usage.js";
import { batchVerifyKeys, toBatchResponse, toVerifyKeyResponse, verifyKey } from "../rpc/verify.js";
import { COMPRESSIONS, MAX_BATCH_BODY_BYTES, MAX_BODY_BYTES } from "./body.js";
import type { Encoded } from "./fields.js";
import { addHealth, type Readiness } from "./health.js";
import { addReflection } from "./reflection.js";
import { encodePages } from "./whole-list.js";

/** One request on its way through Connect. */
export interface Exchange {
  call: Call;
  /** The request's message. Set once it has been read, and only for a unary call. */
  message?: Encoded;
  /** Whether the request was decoded and reached a handler. */
  decoded: boolean;
  /** The response, if the handler has encoded it itself. */
  encodedResponse?: Uint8Array[];
}

export const EXCHANGE = createContextKey<Exchange | undefined>(undefined);

const OPTIONS: ConnectRouterOptions = {
  readMaxBytes: MAX_BODY_BYTES,
  acceptCompression: COMPRESSIONS,
  // Responses are never compressed: some hold a secret beside text that the caller chose.
  compressMinBytes: Number.MAX_SAFE_INTEGER,
  // A misspelt `required_scopes` must not drop the check.
  jsonOptions: { ignoreUnknownFields: false },
  interceptors: [
    (next) => (request) => {
      const exchange = request.contextValues.get(EXCHANGE);
      if (exchange) exchange.decoded = true;
      return next(request);
    },
  ],
};

function orThrow<T>(result: T | Failure): T {
  if (result instanceof Failure) throw toConnectError(result);
  return result;
}

async function serveOperation(
  backend: Backend,
  operation: Operation,
  request: ListRequest,
  { values, signal }: HandlerContext,
): Promise<Message> {
  const exchange = values.get(EXCHANGE);
  if (!exchange) throw new Error("the adapter did not describe the call");
  const { output } = operation.method;
  const response: ListResponse = await operation.run(backend, exchange.call, async () => request);
  // ListProjects was released without pages, so its callers expect every project unless they set a limit.
  const wantsAll = operation.method === ProjectService.method.listProjects && request.limit === undefined;
  if (!wantsAll || !response.nextCursor) return response;
  const pages = allPages(operation, backend, exchange.call, request, response);
  exchange.encodedResponse = await encodePages(rowsFieldOf(output), pages, exchange.message?.json ?? false, signal);
  return create(output);
}

/** Every RPC of the service, as Connect serves it over gRPC, gRPC-Web and its own protocol. */
export function createHandlers(backend: Backend, readiness: Readiness): UniversalHandler[] {
  const router = createConnectRouter(OPTIONS);
  router.rpc(ApiKeyService.method.verifyKey, async (request, { responseHeader }) => {
    const grant = orThrow(await verifyKey(backend.verifier, request));
    for (const [name, value] of Object.entries(limitHeaders(grant.limits))) responseHeader.set(name, value);
    return toVerifyKeyResponse(grant);
  });
  router.rpc(
    ApiKeyService.method.batchVerifyKeys,
    async ({ requests }) => toBatchResponse(orThrow(await batchVerifyKeys(backend.verifier, requests))),
    { readMaxBytes: MAX_BATCH_BODY_BYTES },
  );
  router.rpc(ApiKeyService.method.renewLeases, async (request) => orThrow(await renewLeases(backend.keys, request)));
  router.rpc(
    UsageService.method.reportUsage,
    async ({ reports }) => orThrow(await reportUsage(backend, reports).then(() => ({}), toFailure)),
    { readMaxBytes: MAX_BATCH_BODY_BYTES },
  );
  for (const operation of OPERATIONS) {
    router.rpc(operation.method, (request, context) =>
      serveOperation(backend, operation, request, context).catch((error: unknown) => {
        throw error instanceof Failure ? toConnectError(error) : error;
      }),
    );
  }
  const services = [...new Set(OPERATIONS.map(({ method }) => method.parent))];
  addHealth(router, services, readiness);
  addReflection(router, [...services, Health]);
  return router.handlers;
}
