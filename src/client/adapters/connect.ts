import {
  type ContextKey,
  type ContextValues,
  createContextKey,
  createContextValues,
  type Interceptor,
  type StreamRequest,
  type UnaryRequest,
} from "@connectrpc/connect";
import { toConnectError } from "../../keys/failure-responses.js";
import { limitHeaders } from "../../keys/limit-state.js";
import { authorizationOf, type Request } from "../credentials.js";
import type { Identity } from "../identity.js";
import type { Verifier } from "../verifier.js";
import { createGuard, type GuardOptions, type SkipOption } from "./guard.js";
import { requestStateOf } from "./request-identity.js";

/** Where a handler finds the caller's identity: `context.values.get(identityKey)`. */
export const identityKey: ContextKey<Identity | undefined> = createContextKey<Identity | undefined>(undefined);

/** The caller's address, for allow-lists. `contextValuesOf` sets it. */
export const peerAddressKey: ContextKey<string | undefined> = createContextKey<string | undefined>(undefined);

const nodeRequestKey = createContextKey<Request | undefined>(undefined);

/**
 * Pass this as the Connect adapter's `contextValues`. Without it, the interceptor cannot see the caller's address, a
 * second Authorization header, or what an earlier guard has charged the Node request.
 */
export function contextValuesOf(request: Request): ContextValues {
  return createContextValues().set(peerAddressKey, request.socket.remoteAddress).set(nodeRequestKey, request);
}

/**
 * A Connect server interceptor. A stream is checked once, when it opens. `skip` is given the method's full name, such as
 * "/grpc.health.v1.Health/Check".
 */
export function requireKeyInterceptor(
  verifier: Verifier,
  options: GuardOptions<UnaryRequest | StreamRequest> & SkipOption<string> = {},
): Interceptor {
  const guard = createGuard(verifier, options);
  return (next) => async (request) => {
    const { header, contextValues, service, method } = request;
    const origin = contextValues.get(nodeRequestKey);
    const isAmbiguous = origin && authorizationOf(origin) !== origin.headers.authorization;
    // The state is keyed by the headers, because interceptors copy the request and a server may share its context
    // values.
    const state = requestStateOf(header, origin);
    const refusal = await guard({
      request,
      subject: `/${service.typeName}/${method.name}`,
      state,
      authorization: isAmbiguous ? undefined : header.get("authorization"),
      peer: contextValues.get(peerAddressKey),
      forwardedFor: header.get("x-forwarded-for"),
    });
    if (refusal) throw toConnectError(refusal);
    contextValues.set(identityKey, state.identity);
    const response = await next(request);
    for (const [name, value] of Object.entries(limitHeaders(state.limits))) response.header.set(name, value);
    return response;
  };
}
