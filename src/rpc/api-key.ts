import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ApiKeySchema } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { notFound } from "../keys/failure.js";
import type { Key } from "../keys/key.js";
import type { Micros } from "../keys/time.js";
import { toLimit } from "./limits.js";
import { toTimestamp } from "./timestamps.js";

export const NO_SUCH_KEY = notFound("API key");

export function toApiKey(key: Key, lastUses?: Map<string, Micros>): MessageInitShape<typeof ApiKeySchema> {
  return {
    ...key,
    limits: key.limits.map(toLimit),
    rotatedFromId: key.rotatedFromId ?? undefined,
    createdBy: key.createdBy ?? undefined,
    createdAt: toTimestamp(key.createdAt),
    lastUsedAt: toTimestamp(lastUses?.get(key.id) ?? null),
    revokedAt: toTimestamp(key.revokedAt),
    expiresAt: toTimestamp(key.expiresAt),
    deprecatedAt: toTimestamp(key.deprecatedAt),
  };
}
