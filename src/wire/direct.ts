// The short way for the plain case of VerifyKey: unary, uncompressed and small. Connect's adapter costs several
// times what the verification does. Anything else goes to the adapter, and test/direct.test.ts holds the two equal.
import { isUtf8 } from "node:buffer";
import { create, fromBinary, fromJsonString, toBinary, toJsonString } from "@bufbuild/protobuf";
import { codeToHttpStatus } from "@connectrpc/connect/protocol-connect";
import {
  type VerifyKeyRequest,
  VerifyKeyRequestSchema,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { ANSWERS } from "../keys/answers.js";
import { Failure } from "../keys/failure.js";
import { LEASE_MS } from "../lease/lease.js";
import { toVerifyKeyResponse, verifyKey } from "../rpc/verify.js";
import type { Grant, Verifier } from "../verify/verifier.js";
import { FRAME_HEADER, readUpTo } from "./body.js";
import { remembering } from "./remember.js";
import type { Request, Response } from "./request.js";
import { sendTrailersOnly } from "./trailers-only.js";

type Format = "grpc" | "proto" | "json";

const MAX_BYTES = 4096;
const EMPTY_FRAME = Buffer.alloc(FRAME_HEADER);
const FORMATS = new Map<string | undefined, Format>([
  ["application/grpc", "grpc"],
  ["application/grpc+proto", "grpc"],
  ["application/proto", "proto"],
  ["application/json", "json"],
]);

/** A well-formed deadline needs no action: the answer comes within 2 s, and the caller keeps its own time. */
function plainFormat({ method, headers }: Request): Format | undefined {
  const plain =
    method === "POST" &&
    (headers["grpc-encoding"] ?? "identity") === "identity" &&
    (headers["content-encoding"] ?? "identity") === "identity" &&
    /^\d{1,8}[HMSmun]$/.test(String(headers["grpc-timeout"] ?? "1S")) &&
    /^\d{1,10}$/.test(String(headers["connect-timeout-ms"] ?? "1"));
  return plain ? FORMATS.get(headers["content-type"]) : undefined;
}

function decode(format: Format, body: Buffer): VerifyKeyRequest | undefined {
  if (body.length > MAX_BYTES) return undefined;
  try {
    if (format === "json") return isUtf8(body) ? fromJsonString(VerifyKeyRequestSchema, body.toString()) : undefined;
    if (format === "proto") return fromBinary(VerifyKeyRequestSchema, body);
    const oneFrame = body[0] === 0 && body.readUInt32BE(1) === body.length - FRAME_HEADER;
    return oneFrame ? fromBinary(VerifyKeyRequestSchema, body.subarray(FRAME_HEADER)) : undefined;
  } catch {
    return undefined;
  }
}

const keyJson = remembering((key) => toJsonString(VerifyKeyResponseSchema, toVerifyKeyResponse({ key, leaseMs: 0 })));
const keyBytes = remembering((key) => toBinary(VerifyKeyResponseSchema, toVerifyKeyResponse({ key, leaseMs: 0 })));
const LEASE_BYTES = Array.from({ length: LEASE_MS + 1 }, (_, leaseMs) =>
  toBinary(VerifyKeyResponseSchema, create(VerifyKeyResponseSchema, { leaseMs })),
);

function encode(format: Format, { key, leaseMs }: Grant): Buffer | string {
  if (format === "json") return leaseMs ? `${keyJson(key).slice(0, -1)},"leaseMs":${leaseMs}}` : keyJson(key);
  // Two protobuf messages in a row read as one.
  const parts = [keyBytes(key), LEASE_BYTES[leaseMs] ?? new Uint8Array()];
  if (format === "proto") return Buffer.concat(parts);
  const frame = Buffer.concat([EMPTY_FRAME, ...parts]);
  frame.writeUInt32BE(frame.length - FRAME_HEADER, 1);
  return frame;
}

function answerGrpc(response: Response, verdict: Grant | Failure): void {
  const headers = { "content-type": "application/grpc+proto", "cache-control": "no-store" };
  if (verdict instanceof Failure) {
    const status = { "grpc-status": ANSWERS[verdict.code].code, "grpc-message": encodeURI(verdict.message) };
    sendTrailersOnly(response, { ...headers, ...ANSWERS[verdict.code].headers, ...status });
  } else {
    response.writeHead(200, headers);
    response.addTrailers({ "grpc-status": "0" });
    response.end(encode("grpc", verdict));
  }
}

function answerConnect(response: Response, format: Format, verdict: Grant | Failure): void {
  const refused = verdict instanceof Failure;
  const body = refused ? JSON.stringify({ code: verdict.code, message: verdict.message }) : encode(format, verdict);
  response.writeHead(refused ? codeToHttpStatus(ANSWERS[verdict.code].code) : 200, {
    "content-type": refused || format === "json" ? "application/json" : "application/proto",
    "content-length": Buffer.byteLength(body),
    "cache-control": "no-store",
    ...(refused && ANSWERS[verdict.code].headers),
  });
  response.end(body);
}

export async function serveVerifyKey(
  verifier: Verifier,
  request: Request,
  response: Response,
  adapter: (alreadyRead?: Buffer) => Promise<void>,
): Promise<void> {
  const format = plainFormat(request);
  if (!format) return adapter();
  const body = await readUpTo(request, MAX_BYTES);
  const message = decode(format, body);
  if (!message) return adapter(body);
  const verdict = await verifyKey(verifier, message);
  if (format === "grpc") answerGrpc(response, verdict);
  else answerConnect(response, format, verdict);
}
