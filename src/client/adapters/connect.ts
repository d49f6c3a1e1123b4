import {
  type ContextKey,
  type ContextValues,
  createContextKey,
  createContextValues,
  type Interceptor,
  type StreamRequest,
  type UnaryRequest,
} from "@connectrpc/connect";
import { toConnectError } from "../../keys/answers.js";
import { Failure } from "../../keys/failure.js";
import { limitHeaders } from "../../keys/limit-state.js";
import { authorizationOf, type Request } from "../credentials.js";
import type { Identity } from "../identity.js";
import type { Verifier } from "../verifier.js";
import { createGuard, type GuardOptions } from "./guard.js";

/** Where a handler finds the caller's identity: `context.values.get(identityKey)`. */
export const identityKey: ContextKey<Identity | undefined> = createContextKey<Identity | undefined>(undefined);

/** The caller's address, for allow-lists. `contextValuesOf` sets it. */
export const peerAddressKey: ContextKey<string | undefined> = createContextKey<string | undefined>(undefined);

const ambiguousKey = createContextKey(false);

/** For the adapter's `contextValues`. Connect shows interceptors neither the socket nor a second Authorization header. */
export function contextValuesOf(request: Request): ContextValues {
  return createContextValues()
    .set(peerAddressKey, request.socket.remoteAddress)
    .set(ambiguousKey, authorizationOf(request) !== request.headers.authorization);
}

/** A Connect server interceptor. A stream is checked once, when it opens. */
export function requireKeyInterceptor(
  verifier: Verifier,
  options: GuardOptions<UnaryRequest | StreamRequest> = {},
): Interceptor {
  const guard = createGuard(verifier, options);
  return (next) => async (request) => {
    const { header, contextValues } = request;
    const verdict = await guard(
      request,
      contextValues.get(ambiguousKey) ? undefined : header.get("authorization"),
      contextValues.get(peerAddressKey),
      header.get("x-forwarded-for"),
    );
    if (verdict instanceof Failure) throw toConnectError(verdict);
    contextValues.set(identityKey, verdict);
    const response = await next(request);
    for (const [name, value] of Object.entries(limitHeaders(verdict.limits))) response.header.set(name, value);
    return response;
  };
}
