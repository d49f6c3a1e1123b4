import { type ConnectRouterOptions, createConnectRouter, createContextKey } from "@connectrpc/connect";
import type { UniversalHandler } from "@connectrpc/connect/protocol";
import { Health } from "../../gen/health/v1/health_pb.js";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { toConnectError } from "../keys/answers.js";
import { Failure } from "../keys/failure.js";
import { limitHeaders } from "../keys/limit-state.js";
import { toFailure } from "../rpc/errors.js";
import type { Backend, Call } from "../rpc/operation.js";
import { OPERATIONS } from "../rpc/operations.js";
import { reportUsage } from "../rpc/report-usage.js";
import { batchVerifyKeys, toBatchResponse, toVerifyKeyResponse, verifyKey } from "../rpc/verify.js";
import { COMPRESSIONS, MAX_BATCH_BODY_BYTES, MAX_BODY_BYTES } from "./body.js";
import type { Encoded } from "./fields.js";
import { addHealth, type Readiness } from "./health.js";
import { addReflection } from "./reflection.js";

/** One request on its way through Connect. */
export interface Exchange {
  call: Call;
  /** Once it has been read, if the call is unary. */
  message?: Encoded;
  /** Whether it got as far as a handler. */
  decoded: boolean;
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
  router.rpc(
    UsageService.method.reportUsage,
    async (request) => orThrow(await reportUsage(backend, request).then(() => ({}), toFailure)),
    { readMaxBytes: MAX_BATCH_BODY_BYTES },
  );
  for (const { method, run } of OPERATIONS) {
    router.rpc(method, async (request, { values }) => {
      const call = values.get(EXCHANGE)?.call;
      if (!call) throw new Error("the adapter did not describe the call");
      return orThrow(await run(backend, call, async () => request).catch(toFailure));
    });
  }
  const services = [...new Set(OPERATIONS.map(({ method }) => method.parent))];
  addHealth(router, services, readiness);
  addReflection(router, [...services, Health]);
  return router.handlers;
}
