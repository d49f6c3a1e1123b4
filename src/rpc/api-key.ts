import type { MessageInitShape } from "@bufbuild/protobuf";
import type { ApiKeySchema } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { notFound } from "../keys/failure.js";
import { checkId } from "../keys/input.js";
import type { Key } from "../keys/key.js";
import type { Micros } from "../keys/time.js";
import * as store from "../store/keys.js";
import type { Tx } from "../store/transaction.js";
import { toLimit } from "./limits.js";
import { toTimestamp } from "./timestamps.js";

export const NO_SUCH_KEY = notFound("API key");

/**
 * Locks and returns a key in order to change it. Throws `not_found` unless it is in this project and is not revoked.
 */
export async function lockKey(tx: Tx, projectId: string, id: string): Promise<Key> {
  const key = await store.lockKey(tx, projectId, checkId(id));
  if (!key) throw NO_SUCH_KEY;
  return key;
}

export function toApiKey(key: Key, lastUses?: Map<string, Micros>): MessageInitShape<typeof ApiKeySchema> {
  return {
    ...key,
    limits: key.limits.map(toLimit),
    rotatedFromId: key.rotatedFromId ?? undefined,
    createdBy: key.createdBy ?? undefined,
    createdAt: toTimestamp(key.createdAt),
    lastUsedAt: toTimestamp(lastUses?.get(key.id) ?? null),
    lastRefusedAt: toTimestamp(key.lastRefusedAt),
    revokedAt: toTimestamp(key.revokedAt),
    expiresAt: toTimestamp(key.expiresAt),
    deprecatedAt: toTimestamp(key.deprecatedAt),
  };
}
