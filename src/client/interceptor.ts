import { type ContextKey, createContextKey, type Interceptor } from "@connectrpc/connect";
import { toConnectError } from "../keys/answers.js";
import { Failure } from "../keys/failure.js";
import { createGuard, type GuardOptions } from "./guard.js";
import type { Identity } from "./identity.js";
import type { Verifier } from "./verifier.js";

/** Where a handler finds the caller's identity: `context.values.get(identityKey)`. */
export const identityKey: ContextKey<Identity | undefined> = createContextKey<Identity | undefined>(undefined);

/** Connect does not show interceptors the socket. Set this in the adapter's `contextValues`, for allow-lists. */
export const peerAddressKey: ContextKey<string | undefined> = createContextKey<string | undefined>(undefined);

/** A Connect server interceptor. A stream is checked once, when it opens. */
export function requireKeyInterceptor(verifier: Verifier, options: GuardOptions = {}): Interceptor {
  const guard = createGuard(verifier, options);
  return (next) => async (request) => {
    const { header, contextValues } = request;
    const verdict = await guard(
      header.get("authorization"),
      contextValues.get(peerAddressKey),
      header.get("x-forwarded-for"),
    );
    if (verdict instanceof Failure) throw toConnectError(verdict);
    contextValues.set(identityKey, verdict);
    return next(request);
  };
}
