import { randomUUID } from "node:crypto";
import { invalid } from "./failure.js";
import { type Key, type NewKey, newKey } from "./key.js";
import { fromMillis, type Micros } from "./time.js";

const MAX_GRACE_HOURS = 87_600;

export function checkGrace(hours = 72): Micros {
  if (hours >= 0 && hours <= MAX_GRACE_HOURS) return fromMillis(hours * 3_600_000);
  throw invalid("grace_period_hours", `must be from 0 to ${MAX_GRACE_HOURS}`);
}

/** The key with this expiry, or with its own if that comes first. */
export function endingBy(key: Key, time: Micros | null): Key {
  return time !== null && (key.expiresAt === null || time < key.expiresAt) ? { ...key, expiresAt: time } : key;
}

/** A grace period can be prolonged while it runs. Once it is over, the key may well be one that leaked. */
export function assertNotRevived(before: Key, after: Key, now: Micros): void {
  const ended = before.deprecatedAt !== null && before.expiresAt !== null && before.expiresAt <= now;
  if (ended && after.expiresAt !== before.expiresAt) {
    throw invalid("expires_at", "the key was rotated and its grace period is over");
  }
}

/** A new secret under the old key's settings. */
export function successorOf(old: Key, now: Micros, newExpiry: Micros | null): NewKey & { secret: string } {
  const expiresAt = newExpiry ?? old.expiresAt;
  if (expiresAt !== null && expiresAt <= now) {
    throw invalid("expires_at", "the key has expired, so its successor needs a new expiry");
  }
  return newKey({ ...old, id: randomUUID(), createdAt: now, expiresAt, rotatedFromId: old.id });
}
