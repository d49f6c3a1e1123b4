import { create } from "@bufbuild/protobuf";
import {
  type BatchVerifyKeysResponse,
  BatchVerifyKeysResponseSchema,
  type VerifyKeyRequest,
  type VerifyKeyResponse,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { Failure, invalid } from "../keys/failure.js";
import { keyFromHeader, keyFromToken } from "../keys/token.js";
import type { Ask, Grant, Verdict, Verifier } from "../verify/verifier.js";
import { toTimestamp } from "./timestamps.js";

type Question = Pick<VerifyKeyRequest, "key" | "authorization" | "requiredScopes" | "refresh"> & {
  clientIp: string | undefined;
};

function presentedKey({ key, authorization }: Question): string | Failure {
  if (key && authorization) return invalid("key", "set key or authorization, not both");
  return key ? keyFromToken(key) : keyFromHeader(authorization);
}

function toAsk(request: Question): Ask {
  const { requiredScopes: scopes, clientIp: address, refresh } = request;
  return { secret: presentedKey(request), scopes, address, isCounted: !refresh };
}

/** VerifyKey's one handler. The adapter, the direct path and the gateway differ only in how they write its result. */
export function verifyKey(verifier: Verifier, request: Question): Promise<Verdict> {
  return verifier.verify(toAsk(request));
}

export function toVerifyKeyResponse({ key, leaseMs }: Grant): VerifyKeyResponse {
  const { id: keyId, projectId, keyPrefix, name, scopes, metadata } = key;
  const expiresAt = toTimestamp(key.expiresAt);
  return create(VerifyKeyResponseSchema, { keyId, projectId, keyPrefix, name, scopes, metadata, expiresAt, leaseMs });
}

/** The wire has bounded the number of requests. */
export function batchVerifyKeys(verifier: Verifier, requests: Question[]): Promise<Verdict[] | Failure> {
  return verifier.verifyAll(requests.map(toAsk));
}

export function toBatchResponse(verdicts: Verdict[]): BatchVerifyKeysResponse {
  return create(BatchVerifyKeysResponseSchema, {
    results: verdicts.map((verdict) => ({
      result:
        verdict instanceof Failure
          ? { case: "refusal" as const, value: { code: verdict.code, message: verdict.message } }
          : { case: "identity" as const, value: toVerifyKeyResponse(verdict) },
    })),
  });
}
