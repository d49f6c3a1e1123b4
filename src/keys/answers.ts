// The one map from failures to statuses and codes. It is here so that the service and receivers answer alike.
import { Code, ConnectError } from "@connectrpc/connect";
import type { Failure, FailureCode } from "./failure.js";

export interface HttpAnswer {
  status: number;
  headers: Record<string, string>;
  body: string;
}

export const ANSWERS: Record<FailureCode, { status: number; code: Code; headers?: Record<string, string> }> = {
  invalid_argument: { status: 400, code: Code.InvalidArgument },
  unauthenticated: { status: 401, code: Code.Unauthenticated, headers: { "www-authenticate": "Bearer" } },
  permission_denied: { status: 403, code: Code.PermissionDenied },
  not_found: { status: 404, code: Code.NotFound },
  already_exists: { status: 409, code: Code.AlreadyExists },
  failed_precondition: { status: 409, code: Code.FailedPrecondition },
  internal: { status: 500, code: Code.Internal },
  unavailable: { status: 503, code: Code.Unavailable, headers: { "retry-after": "1" } },
};

/** A new object each time, to add to. Spreading a constant shows in the profile of a verification. */
export function jsonHeaders(): Record<string, string> {
  return { "content-type": "application/json", "cache-control": "no-store" };
}

export function httpAnswer(failure: Failure): HttpAnswer {
  const { status, headers } = ANSWERS[failure.code];
  return {
    status,
    headers: Object.assign(jsonHeaders(), headers),
    body: JSON.stringify({ detail: failure.message }),
  };
}

export function toConnectError(failure: Failure): ConnectError {
  const { code, headers } = ANSWERS[failure.code];
  return new ConnectError(failure.message, code, headers);
}
