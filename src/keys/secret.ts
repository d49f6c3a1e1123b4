// Making a key, and recognising it without having stored it.
import { hash, randomBytes, timingSafeEqual } from "node:crypto";
import { DEV_KEY } from "./dev-key.js";

const DUMMY_DIGEST = Buffer.alloc(32);

export function mintKey(): string {
  return `stra_${randomBytes(32).toString("base64url")}`;
}

/** SHA-256 in hex. A key has 256 random bits, so a slow hash would add nothing. */
export function digestOf(key: string): string {
  return hash("sha256", key, "hex");
}

export const DEV_KEY_DIGEST = digestOf(DEV_KEY);

/** The candidate with this digest. Compares all in constant time, and a dummy when there are none. */
export function matchDigest<T extends { keyHash: Uint8Array }>(digest: string, candidates: T[] = []): T | undefined {
  const wanted = Buffer.from(digest, "hex");
  if (candidates.length === 0) timingSafeEqual(wanted, DUMMY_DIGEST);
  return candidates.filter(({ keyHash }) => timingSafeEqual(wanted, keyHash))[0];
}
