// Generates secrets, and matches a secret against stored digests. The secret itself is never stored.
import { hash, randomBytes, timingSafeEqual } from "node:crypto";
import { DEV_KEY } from "./dev-key.js";

const DUMMY_DIGEST = Buffer.alloc(32);

export function generateSecret(): string {
  return `stra_${randomBytes(32).toString("base64url")}`;
}

/** SHA-256 in hex. A key has 256 random bits, so a slow hash would add nothing. */
export function digestOf(key: string): string {
  return hash("sha256", key, "hex");
}

export const DEV_KEY_DIGEST = digestOf(DEV_KEY);

/**
 * Returns the candidate with this digest. It compares every candidate in constant time, and compares a dummy if there
 * are none, so that timing does not reveal whether a prefix exists.
 */
export function matchDigest<T extends { keyHash: Uint8Array }>(digest: string, candidates: T[] = []): T | undefined {
  const wanted = Buffer.from(digest, "hex");
  if (candidates.length === 0) timingSafeEqual(wanted, DUMMY_DIGEST);
  return candidates.filter(({ keyHash }) => timingSafeEqual(wanted, keyHash))[0];
}
