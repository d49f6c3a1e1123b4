// `strathon-auth/grpc-js`. It is a separate entry point, so that only its users need @grpc/grpc-js.
import { Metadata, ServerInterceptingCall, type ServerInterceptor } from "@grpc/grpc-js";
import type { Failure } from "../../keys/failure.js";
import { FAILURE_RESPONSES, failureMetadata, grpcStatusDetails } from "../../keys/failure-responses.js";
import { limitHeaders } from "../../keys/limit-state.js";
import type { Verifier } from "../verifier.js";
import { createGuard, type GuardOptions, type SkipOption } from "./guard.js";
import { type RequestState, requestStateOf } from "./request-identity.js";

function trailersOf(failure: Failure): Metadata {
  const trailers = Metadata.fromHttp2Headers(failureMetadata(failure));
  const details = grpcStatusDetails(failure);
  if (details) trailers.set("grpc-status-details-bin", details);
  return trailers;
}

/**
 * A server interceptor. A handler finds the caller with `identityOf(call.metadata)`. A stream is checked when it opens.
 * `skip` is given the method's full name, such as "/grpc.health.v1.Health/Check".
 */
export function grpcRequireKey(
  verifier: Verifier,
  options: GuardOptions<Metadata> & SkipOption<string> = {},
): ServerInterceptor {
  const guard = createGuard(verifier, options);
  return (method, call) => {
    let state: RequestState | undefined;

    async function onReceiveMetadata(metadata: Metadata, next: (metadata: Metadata) => void): Promise<void> {
      state = requestStateOf(metadata);
      const refusal = await guard({
        request: metadata,
        subject: method.path,
        state,
        authorization: metadata.get("authorization").join(),
        // Not `getPeer`, which joins an IPv6 address and its port with no brackets.
        peer: call.getConnectionInfo().remoteAddress,
        forwardedFor: metadata.get("x-forwarded-for").join(),
      });
      if (!refusal) return next(metadata);
      const code: number = FAILURE_RESPONSES[refusal.code].code;
      call.sendStatus({ code, details: refusal.message, metadata: trailersOf(refusal) });
    }

    return new ServerInterceptingCall(call, {
      start: (next) => next({ onReceiveMetadata }),
      sendMetadata(metadata, next) {
        // A copy, since a handler may send the same metadata to every caller.
        const sent = state?.limits ? metadata.clone() : metadata;
        for (const [name, value] of Object.entries(limitHeaders(state?.limits))) sent.set(name, value);
        next(sent);
      },
    });
  };
}
