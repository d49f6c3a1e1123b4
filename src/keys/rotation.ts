import { invalid } from "./failure.js";
import { type Key, type KeyCreation, type NewKey, newKey } from "./key.js";
import { fromMillis, type Micros } from "./time.js";

export const DEFAULT_GRACE_HOURS = 72;
const MAX_GRACE_HOURS = 87_600;

export function checkGrace(hours = DEFAULT_GRACE_HOURS): Micros {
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
export function successorOf(old: Key, creation: KeyCreation, newExpiry: Micros | null): NewKey & { secret: string } {
  const expiresAt = newExpiry ?? old.expiresAt;
  if (expiresAt !== null && expiresAt <= creation.createdAt) {
    throw invalid("expires_at", "the key has expired, so its successor needs a new expiry");
  }
  return newKey({ ...old, ...creation, expiresAt, rotatedFromId: old.id });
}
