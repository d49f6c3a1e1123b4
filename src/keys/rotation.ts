import { randomUUID } from "node:crypto";
import { invalid } from "./failure.js";
import { type Key, type NewKey, newKey } from "./key.js";
import { fromMillis, type Micros } from "./time.js";

const MAX_GRACE_HOURS = 87_600;

export function checkGrace(hours = 72): Micros {
  if (hours >= 0 && hours <= MAX_GRACE_HOURS) return fromMillis(hours * 3_600_000);
  throw invalid("grace_period_hours", `must be from 0 to ${MAX_GRACE_HOURS}`);
}

/** The key marked as rotated. It ends at `endsAt`, or at its own expiry if that comes first. */
export function deprecate(key: Key, deprecatedAt: Micros, endsAt: Micros | null): Key {
  const sooner = endsAt !== null && (key.expiresAt === null || endsAt < key.expiresAt);
  return { ...key, deprecatedAt, expiresAt: sooner ? endsAt : key.expiresAt };
}

/** A new secret under the old key's settings. */
export function successorOf(old: Key, now: Micros, newExpiry: Micros | null): NewKey & { secret: string } {
  const expiresAt = newExpiry ?? old.expiresAt;
  if (expiresAt !== null && expiresAt <= now) {
    throw invalid("expires_at", "the key has expired, so its successor needs a new expiry");
  }
  return newKey({ ...old, id: randomUUID(), createdAt: now, expiresAt, rotatedFromId: old.id });
}
