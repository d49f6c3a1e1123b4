// `strathon-auth/grpc-js`. Apart from the client, so that only its users need @grpc/grpc-js.
import { Metadata, ServerInterceptingCall, type ServerInterceptor } from "@grpc/grpc-js";
import { ANSWERS, failureMetadata, grpcStatusDetails } from "../../keys/answers.js";
import { Failure } from "../../keys/failure.js";
import { limitHeaders } from "../../keys/limit-state.js";
import type { Identity } from "../identity.js";
import type { Verifier } from "../verifier.js";
import { createGuard, type GuardOptions } from "./guard.js";
import { identities } from "./request-identity.js";

function trailersOf(failure: Failure): Metadata {
  const trailers = Metadata.fromHttp2Headers(failureMetadata(failure));
  const details = grpcStatusDetails(failure);
  if (details) trailers.set("grpc-status-details-bin", details);
  return trailers;
}

/** A server interceptor. A handler finds the caller with `identityOf(call.metadata)`. A stream is checked when it opens. */
export function grpcRequireKey(verifier: Verifier, options: GuardOptions<Metadata> = {}): ServerInterceptor {
  const guard = createGuard(verifier, options);
  return (_method, call) => {
    let identity: Identity | undefined;

    async function onReceiveMetadata(metadata: Metadata, next: (metadata: Metadata) => void): Promise<void> {
      const header = (name: string): string => metadata.get(name).join();
      // Not `getPeer`, which joins an IPv6 address and its port with no brackets.
      const peer = call.getConnectionInfo().remoteAddress;
      const verdict = await guard(metadata, header("authorization"), peer, header("x-forwarded-for"));
      if (verdict instanceof Failure) {
        const code: number = ANSWERS[verdict.code].code;
        return call.sendStatus({ code, details: verdict.message, metadata: trailersOf(verdict) });
      }
      identity = verdict;
      identities.set(metadata, verdict);
      next(metadata);
    }

    return new ServerInterceptingCall(call, {
      start: (next) => next({ onReceiveMetadata }),
      sendMetadata(metadata, next) {
        metadata.merge(Metadata.fromHttp2Headers(limitHeaders(identity?.limits)));
        next(metadata);
      },
    });
  };
}
