import { create, type MessageInitShape } from "@bufbuild/protobuf";
import {
  type BatchVerifyKeysResponse,
  BatchVerifyKeysResponseSchema,
  type RefusalSchema,
  type VerifyKeyRequest,
  type VerifyKeyResponse,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { Failure, invalid } from "../keys/failure.js";
import { LimitExceeded } from "../keys/limit-state.js";
import { keyFromHeader, keyFromToken } from "../keys/token.js";
import { clientStampOf } from "../verify/client-stamp.js";
import type { Grant, Verdict, Verifier, VerifyRequest } from "../verify/verifier.js";
import { toLimitState } from "./limits.js";
import { toTimestamp } from "./timestamps.js";

type VerifyKeyInput = Pick<VerifyKeyRequest, "key" | "authorization" | "requiredScopes" | "refresh"> & {
  clientIp: string | undefined;
  cost?: bigint | number | undefined;
};

function presentedKey({ key, authorization }: VerifyKeyInput): string | Failure {
  if (key && authorization) return invalid("key", "set key or authorization, not both");
  return key ? keyFromToken(key) : keyFromHeader(authorization);
}

function toVerifyRequest(request: VerifyKeyInput): VerifyRequest {
  const { requiredScopes: scopes, clientIp: address, cost = 1, refresh } = request;
  return {
    secret: presentedKey(request),
    scopes,
    address,
    cost: Number(cost),
    purpose: refresh ? "refresh" : "request",
  };
}

/**
 * The only handler of VerifyKey. The Connect adapter, the direct path and the gateway differ only in how they send its
 * result.
 */
export function verifyKey(verifier: Verifier, request: VerifyKeyInput): Promise<Verdict> {
  return verifier.verify(toVerifyRequest(request));
}

export function toVerifyKeyResponse({ key, leaseMs, limits: states = [] }: Grant): VerifyKeyResponse {
  const { id: keyId, projectId, projectSlug, projectMetadata, keyPrefix, name, scopes, metadata } = key;
  const expiresAt = toTimestamp(key.expiresAt);
  const limits = states.map(toLimitState);
  return create(VerifyKeyResponseSchema, {
    keyId,
    projectId,
    projectSlug,
    projectMetadata,
    keyPrefix,
    name,
    scopes,
    metadata,
    expiresAt,
    leaseMs,
    limits,
    stamp: clientStampOf(key),
  });
}

/** The wire layer has already limited the number of requests. */
export function batchVerifyKeys(verifier: Verifier, requests: VerifyKeyInput[]): Promise<Verdict[] | Failure> {
  return verifier.verifyAll(requests.map(toVerifyRequest));
}

function toRefusal(failure: Failure): MessageInitShape<typeof RefusalSchema> {
  const { code, message } = failure;
  if (!(failure instanceof LimitExceeded)) return { code, message };
  return { code, message, retryAfterSeconds: failure.retryAfterSeconds, limits: failure.limits.map(toLimitState) };
}

export function toBatchResponse(verdicts: Verdict[]): BatchVerifyKeysResponse {
  return create(BatchVerifyKeysResponseSchema, {
    results: verdicts.map((verdict) => ({
      result:
        verdict instanceof Failure
          ? { case: "refusal" as const, value: toRefusal(verdict) }
          : { case: "identity" as const, value: toVerifyKeyResponse(verdict) },
    })),
  });
}
