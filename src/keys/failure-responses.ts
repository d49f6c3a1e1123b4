// The only mapping from failures to HTTP statuses and RPC codes. The service and the Node client share it, so that they
// respond in the same way.
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { Code, ConnectError, encodeBinaryHeader } from "@connectrpc/connect";
import type { Failure, FailureCode } from "./failure.js";
import { LimitExceeded, limitHeaders } from "./limit-state.js";

export interface HttpAnswer {
  status: number;
  headers: Record<string, string>;
  body: string;
}

export const FAILURE_RESPONSES: Record<FailureCode, { status: number; code: Code; headers?: Record<string, string> }> =
  {
    invalid_argument: { status: 400, code: Code.InvalidArgument },
    unauthenticated: { status: 401, code: Code.Unauthenticated, headers: { "www-authenticate": "Bearer" } },
    permission_denied: { status: 403, code: Code.PermissionDenied },
    not_found: { status: 404, code: Code.NotFound },
    already_exists: { status: 409, code: Code.AlreadyExists },
    failed_precondition: { status: 409, code: Code.FailedPrecondition },
    aborted: { status: 412, code: Code.Aborted },
    resource_exhausted: { status: 429, code: Code.ResourceExhausted },
    internal: { status: 500, code: Code.Internal },
    unavailable: { status: 503, code: Code.Unavailable, headers: { "retry-after": "1" } },
  };

/** Returns a new object that the caller may add to. Spreading a shared constant measurably slows a verification. */
export function jsonHeaders(): Record<string, string> {
  return { "content-type": "application/json", "cache-control": "no-store" };
}

/** Adds a failure's response headers to `headers`. They are the same for every protocol. */
export function failureHeaders(failure: Failure, headers: Record<string, string> = {}): Record<string, string> {
  if (!(failure instanceof LimitExceeded)) return Object.assign(headers, FAILURE_RESPONSES[failure.code].headers);
  if (failure.retryAfterSeconds !== undefined) headers["retry-after"] = String(failure.retryAfterSeconds);
  return limitHeaders(failure.limits, headers);
}

/** An RPC error's details. Without a RetryInfo, OTLP exporters drop their data on `resource_exhausted`. */
export function failureDetails(failure: Failure): { type: string; value: Uint8Array }[] {
  if (!(failure instanceof LimitExceeded) || failure.retryAfterSeconds === undefined) return [];
  const delay = new BinaryWriter().tag(1, WireType.Varint).uint32(failure.retryAfterSeconds).finish();
  const value = new BinaryWriter().tag(1, WireType.LengthDelimited).bytes(delay).finish();
  return [{ type: "google.rpc.RetryInfo", value }];
}

/** The trailer in which Python's OTLP exporter looks for the RetryInfo. Other exporters read the error's details. */
export const RETRY_INFO = "google.rpc.retryinfo-bin";

/** The headers or trailers that go with a failure over RPC. */
export function failureMetadata(failure: Failure): Record<string, string> {
  const metadata = failureHeaders(failure);
  const [retryInfo] = failureDetails(failure);
  if (retryInfo) metadata[RETRY_INFO] = encodeBinaryHeader(retryInfo.value);
  return metadata;
}

/** Encodes a google.rpc.Status for `grpc-status-details-bin`. Returns undefined if the failure has no details. */
export function grpcStatusDetails(failure: Failure): Buffer | undefined {
  const details = failureDetails(failure);
  if (details.length === 0) return undefined;
  const status = new BinaryWriter().tag(1, WireType.Varint).uint32(FAILURE_RESPONSES[failure.code].code);
  status.tag(2, WireType.LengthDelimited).string(failure.message);
  for (const { type, value } of details) {
    const any = new BinaryWriter().tag(1, WireType.LengthDelimited).string(`type.googleapis.com/${type}`);
    status.tag(3, WireType.LengthDelimited).bytes(any.tag(2, WireType.LengthDelimited).bytes(value).finish());
  }
  return Buffer.from(status.finish());
}

export function httpAnswer(failure: Failure): HttpAnswer {
  return {
    status: FAILURE_RESPONSES[failure.code].status,
    headers: failureHeaders(failure, jsonHeaders()),
    body: JSON.stringify({ detail: failure.message }),
  };
}

export function toConnectError(failure: Failure): ConnectError {
  const error = new ConnectError(failure.message, FAILURE_RESPONSES[failure.code].code, failureMetadata(failure));
  error.details = failureDetails(failure);
  return error;
}
