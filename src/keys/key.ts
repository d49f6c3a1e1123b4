import { randomUUID } from "node:crypto";
import { type Limit, limitsOrNull } from "./limits.js";
import { digestOf, generateSecret } from "./secret.js";
import { formatOptionalTime, formatTime, type Micros } from "./time.js";
import { prefixOf } from "./token.js";

/** What an operator can set on a key. */
export interface KeySettings {
  name: string;
  scopes: string[];
  expiresAt: Micros | null;
  /** Empty allows every address. */
  allowedIps: string[];
  metadata: Record<string, string>;
  disabled: boolean;
  limits: Limit[];
}

export interface Key extends KeySettings {
  id: string;
  projectId: string;
  keyPrefix: string;
  createdAt: Micros;
  revokedAt: Micros | null;
  deprecatedAt: Micros | null;
  rotatedFromId: string | null;
  /** The id of the key that created this one, according to its `api_key.create` event. Null if no key did. */
  createdBy: string | null;
  /** When it was last presented while revoked, expired or disabled. `keyState` leaves this out. */
  lastRefusedAt: Micros | null;
}

/** What verification knows of a key that is not revoked, disabled or expired. */
export interface LiveKey extends Pick<Key, "id" | "projectId" | "keyPrefix">, Omit<KeySettings, "disabled"> {
  /**
   * The id under which the key's limits are counted, or null if that is its own id. Rotation passes the old key's meter
   * on to the new key, so the two share their counters.
   */
  meterId: string | null;
  projectSlug: string;
  projectLimits: Limit[];
  projectMetadata: Record<string, string>;
  projectSuspended: boolean;
}

export interface NewKey {
  key: Key;
  digest: string;
}

export type KeyCreation = Pick<Key, "id" | "createdAt" | "createdBy">;

type Draft = Pick<Key, "projectId" | "name" | "scopes" | "createdAt"> & Partial<Key>;

/** Builds a key to store, and returns it with its secret, which is shown only once. */
export function newKey(draft: Draft, secret: string = generateSecret()): NewKey & { secret: string } {
  const key: Key = {
    id: randomUUID(),
    expiresAt: null,
    allowedIps: [],
    metadata: {},
    disabled: false,
    limits: [],
    revokedAt: null,
    deprecatedAt: null,
    rotatedFromId: null,
    createdBy: null,
    ...draft,
    lastRefusedAt: null,
    keyPrefix: prefixOf(secret),
  };
  return { key, digest: digestOf(secret), secret };
}

/**
 * A key by column name, as the audit log shows it. The fields are listed one by one so that a digest is never included.
 */
export function keyState(key: Key): Record<string, unknown> {
  return {
    id: key.id,
    project_id: key.projectId,
    name: key.name,
    key_prefix: key.keyPrefix,
    scopes: key.scopes,
    created_at: formatTime(key.createdAt),
    revoked_at: formatOptionalTime(key.revokedAt),
    expires_at: formatOptionalTime(key.expiresAt),
    deprecated_at: formatOptionalTime(key.deprecatedAt),
    rotated_from_id: key.rotatedFromId,
    allowed_ips: key.allowedIps,
    metadata: key.metadata,
    disabled: key.disabled,
    limits: limitsOrNull(key.limits),
  };
}
