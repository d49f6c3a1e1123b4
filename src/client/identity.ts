import { timestampDate } from "@bufbuild/protobuf/wkt";
import type { VerifyKeyResponse } from "../../gen/strathon/auth/v1/api_key_pb.js";

/** Whose key it is. One object serves every request within a lease, so it is frozen. */
export interface Identity {
  readonly keyId: string;
  readonly projectId: string;
  readonly keyPrefix: string;
  readonly name: string;
  readonly scopes: readonly string[];
  readonly metadata: Readonly<Record<string, string>>;
  readonly expiresAt: Date | undefined;
}

export function toIdentity({
  keyId,
  projectId,
  keyPrefix,
  name,
  scopes,
  metadata,
  expiresAt,
}: VerifyKeyResponse): Identity {
  return Object.freeze({
    keyId,
    projectId,
    keyPrefix,
    name,
    scopes: Object.freeze(scopes),
    metadata: Object.freeze(metadata),
    expiresAt: expiresAt && timestampDate(expiresAt),
  });
}
