import { invalid } from "./failure.js";
import { type Key, type KeyCreation, type NewKey, newKey } from "./key.js";
import { fromMillis, type Micros } from "./time.js";

export const DEFAULT_GRACE_HOURS = 72;
const MAX_GRACE_HOURS = 87_600;

export function checkGrace(hours = DEFAULT_GRACE_HOURS): Micros {
  if (hours >= 0 && hours <= MAX_GRACE_HOURS) return fromMillis(hours * 3_600_000);
  throw invalid("grace_period_hours", `must be from 0 to ${MAX_GRACE_HOURS}`);
}

/** Returns the key with its expiry set to `time`, unless it already expires sooner or `time` is null. */
export function withExpiryAtMost(key: Key, time: Micros | null): Key {
  return time !== null && (key.expiresAt === null || time < key.expiresAt) ? { ...key, expiresAt: time } : key;
}

/**
 * A rotated key's grace period can be extended while it runs, but not after it has ended, because the key may have been
 * rotated after a leak.
 */
export function assertNotRevived(before: Key, after: Key, now: Micros): void {
  const ended = before.deprecatedAt !== null && before.expiresAt !== null && before.expiresAt <= now;
  if (ended && after.expiresAt !== before.expiresAt) {
    throw invalid("expires_at", "the key was rotated and its grace period is over");
  }
}

/** Builds the key that replaces `old` in a rotation. It has a new secret and the same settings. */
export function successorOf(old: Key, creation: KeyCreation, newExpiry: Micros | null): NewKey & { secret: string } {
  const expiresAt = newExpiry ?? old.expiresAt;
  if (expiresAt !== null && expiresAt <= creation.createdAt) {
    throw invalid("expires_at", "the key has expired, so its successor needs a new expiry");
  }
  return newKey({ ...old, ...creation, expiresAt, rotatedFromId: old.id });
}
