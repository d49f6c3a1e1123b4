// The direct path: it serves a unary, uncompressed verification without Connect's adapter, which costs several times
// as much as the verification. Other calls go to the adapter. test/wire/direct.test.ts checks that both answer alike.
import { isUtf8 } from "node:buffer";
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http";
import { fromBinary, fromJsonString, toJsonString } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { codeToHttpStatus } from "@connectrpc/connect/protocol-connect";
import {
  ApiKeyService,
  type VerifyKeyRequest,
  VerifyKeyRequestSchema,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { Failure } from "../keys/failure.js";
import { FAILURE_RESPONSES, failureDetails, failureMetadata, grpcStatusDetails } from "../keys/failure-responses.js";
import { limitHeaders } from "../keys/limit-state.js";
import { MAX_BATCH } from "../lease/lease.js";
import { batchVerifyKeys, toVerifyKeyResponse, verifyKey } from "../rpc/verify.js";
import type { StampedKey } from "../verify/stamped-key.js";
import type { Grant, Verifier } from "../verify/verifier.js";
import { FRAME_HEADER, MAX_BATCH_BODY_BYTES } from "./body.js";
import { encodeGrant, encodeVerdicts } from "./identity.js";
import { memoize } from "./memoize.js";

type Format = "grpc" | "proto" | "json";

/** A call that can take the direct path. */
export interface DirectCall {
  format: Format;
  isBatch: boolean;
  maxBytes: number;
}

/** A reply with no body is a gRPC error, whose headers also serve as its trailers. */
export interface Reply {
  status: number;
  headers: OutgoingHttpHeaders;
  body?: Buffer;
  trailers?: OutgoingHttpHeaders;
}

const VERIFY = `/${ApiKeyService.typeName}/VerifyKey`;
const BATCH = `/${ApiKeyService.typeName}/BatchVerifyKeys`;
const MAX_BYTES = 4096;
const GRPC_OK = { "grpc-status": "0" };
const FORMATS = new Map<string | undefined, Format>([
  ["application/grpc", "grpc"],
  ["application/grpc+proto", "grpc"],
  ["application/proto", "proto"],
  ["application/json", "json"],
]);

const isAbsentOr = (pattern: RegExp, value: unknown): boolean => value === undefined || pattern.test(String(value));

/** A well-formed deadline needs no action: the answer comes within 2 s, and the caller keeps its own time. */
export function asDirectCall(method: unknown, path: unknown, headers: IncomingHttpHeaders): DirectCall | undefined {
  const format = FORMATS.get(headers["content-type"]);
  const isBatch = path === BATCH && format !== "json";
  const isDirect =
    method === "POST" &&
    (path === VERIFY || isBatch) &&
    isAbsentOr(/^identity$/, headers["grpc-encoding"]) &&
    isAbsentOr(/^identity$/, headers["content-encoding"]) &&
    isAbsentOr(/^\d{1,8}[HMSmun]$/, headers["grpc-timeout"]) &&
    isAbsentOr(/^\d{1,10}$/, headers["connect-timeout-ms"]);
  return format && isDirect ? { format, isBatch, maxBytes: isBatch ? MAX_BATCH_BODY_BYTES : MAX_BYTES } : undefined;
}

/** Decodes one request at a time, so that it can stop as soon as the batch is too long. */
function decodeBatch(message: Uint8Array): VerifyKeyRequest[] | undefined {
  const requests: VerifyKeyRequest[] = [];
  for (const reader = new BinaryReader(message); reader.pos < reader.len; ) {
    const [field, wireType] = reader.tag();
    if (field !== 1 || wireType !== WireType.LengthDelimited || requests.length === MAX_BATCH) return undefined;
    requests.push(fromBinary(VerifyKeyRequestSchema, reader.bytes()));
  }
  return requests;
}

function decode(
  { format, isBatch, maxBytes }: DirectCall,
  body: Buffer,
): VerifyKeyRequest | VerifyKeyRequest[] | undefined {
  if (body.length > maxBytes) return undefined;
  try {
    if (format === "json") return isUtf8(body) ? fromJsonString(VerifyKeyRequestSchema, body.toString()) : undefined;
    if (format === "grpc" && (body[0] !== 0 || body.readUInt32BE(1) !== body.length - FRAME_HEADER)) return undefined;
    const message = format === "grpc" ? body.subarray(FRAME_HEADER) : body;
    return isBatch ? decodeBatch(message) : fromBinary(VerifyKeyRequestSchema, message);
  } catch {
    return undefined;
  }
}

const keyJson = memoize((key: StampedKey) =>
  toJsonString(VerifyKeyResponseSchema, toVerifyKeyResponse({ key, leaseMs: 0, limits: undefined })),
);

function grantJson(grant: Grant): string {
  const { key, leaseMs, limits } = grant;
  if (limits) return toJsonString(VerifyKeyResponseSchema, toVerifyKeyResponse(grant));
  return leaseMs ? `${keyJson(key).slice(0, -1)},"leaseMs":${leaseMs}}` : keyJson(key);
}

function connectReply(status: number, type: string, body: Buffer): Reply {
  return {
    status,
    headers: {
      "content-type": type,
      "content-length": body.length,
      "cache-control": "no-store",
      "x-content-type-options": "nosniff",
    },
    body,
  };
}

function grpcHeaders(): OutgoingHttpHeaders {
  return { "content-type": "application/grpc+proto", "cache-control": "no-store", "x-content-type-options": "nosniff" };
}

/** Both protocols write base64 without its padding. */
const base64 = (bytes: Buffer): string => bytes.toString("base64").replace(/=+$/, "");

/** A whole gRPC error, in the headers of a response that has no body. */
export function grpcErrorHeaders(failure: Failure): OutgoingHttpHeaders {
  const headers = Object.assign(grpcHeaders(), failureMetadata(failure));
  headers["grpc-status"] = String(FAILURE_RESPONSES[failure.code].code);
  headers["grpc-message"] = encodeURI(failure.message);
  const details = grpcStatusDetails(failure);
  if (details) headers["grpc-status-details-bin"] = base64(details);
  return headers;
}

function connectRefusal(failure: Failure): Reply {
  const { code, message } = failure;
  const details = failureDetails(failure).map(({ type, value }) => ({ type, value: base64(Buffer.from(value)) }));
  const body = JSON.stringify({ code, message, details: details.length > 0 ? details : undefined });
  const reply = connectReply(codeToHttpStatus(FAILURE_RESPONSES[code].code), "application/json", Buffer.from(body));
  Object.assign(reply.headers, failureMetadata(failure));
  return reply;
}

function binaryReply(format: Format, bytes: string): Reply {
  if (format === "proto") return connectReply(200, "application/proto", Buffer.from(bytes, "latin1"));
  const body = Buffer.from("\0".repeat(FRAME_HEADER) + bytes, "latin1");
  body.writeUInt32BE(bytes.length, 1);
  return { status: 200, headers: grpcHeaders(), body, trailers: GRPC_OK };
}

function toReply(format: Format, result: Awaited<ReturnType<typeof verifyKey | typeof batchVerifyKeys>>): Reply {
  if (result instanceof Failure)
    return format === "grpc" ? { status: 200, headers: grpcErrorHeaders(result) } : connectRefusal(result);
  if (Array.isArray(result)) return binaryReply(format, encodeVerdicts(result));
  const reply =
    format === "json"
      ? connectReply(200, "application/json", Buffer.from(grantJson(result)))
      : binaryReply(format, encodeGrant(result));
  if (result.limits) Object.assign(reply.headers, limitHeaders(result.limits));
  return reply;
}

/** Returns undefined if the body is too large or cannot be decoded here. The caller then hands the call to Connect. */
export function answerDirectCall(verifier: Verifier, call: DirectCall, body: Buffer): Promise<Reply> | undefined {
  const asked = decode(call, body);
  if (!asked) return undefined;
  const verifying = Array.isArray(asked) ? batchVerifyKeys(verifier, asked) : verifyKey(verifier, asked);
  return verifying.then((result) => toReply(call.format, result));
}
