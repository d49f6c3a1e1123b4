import { create } from "@bufbuild/protobuf";
import {
  type BatchVerifyKeysRequest,
  type BatchVerifyKeysResponse,
  BatchVerifyKeysResponseSchema,
  type VerifyKeyRequest,
  type VerifyKeyResponse,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { Failure, invalid } from "../keys/failure.js";
import { keyFromHeader, keyFromToken } from "../keys/token.js";
import type { Grant, Verifier } from "../verify/verifier.js";
import { toTimestamp } from "./timestamps.js";

type Question = Pick<VerifyKeyRequest, "key" | "authorization" | "requiredScopes"> & { clientIp: string | undefined };

function presentedKey({ key, authorization }: Question): string | Failure {
  if (key && authorization) return invalid("key", "set key or authorization, not both");
  return key ? keyFromToken(key) : keyFromHeader(authorization);
}

/** VerifyKey's one handler. The adapter, the direct path and the gateway differ only in how they write its result. */
export function verifyKey(verifier: Verifier, request: Question): Promise<Grant | Failure> {
  return verifier.verify(presentedKey(request), request.requiredScopes, request.clientIp);
}

export function toVerifyKeyResponse({ key, leaseMs }: Grant): VerifyKeyResponse {
  const { id: keyId, projectId, keyPrefix, name, scopes, metadata } = key;
  const expiresAt = toTimestamp(key.expiresAt);
  return create(VerifyKeyResponseSchema, { keyId, projectId, keyPrefix, name, scopes, metadata, expiresAt, leaseMs });
}

/** `withinBatchLimit` has bounded the number of requests. */
export async function batchVerifyKeys(
  verifier: Verifier,
  { requests }: BatchVerifyKeysRequest,
): Promise<BatchVerifyKeysResponse | Failure> {
  const verdicts = await Promise.all(requests.map((request) => verifyKey(verifier, request)));
  // A caller that takes every refusal for a bad key must not be handed an outage as one.
  const outage = verdicts.find((verdict) => verdict instanceof Failure && verdict.code === "unavailable");
  if (outage instanceof Failure) return outage;
  return create(BatchVerifyKeysResponseSchema, {
    results: verdicts.map((verdict) => ({
      result:
        verdict instanceof Failure
          ? { case: "refusal" as const, value: { code: verdict.code, message: verdict.message } }
          : { case: "identity" as const, value: toVerifyKeyResponse(verdict) },
    })),
  });
}
