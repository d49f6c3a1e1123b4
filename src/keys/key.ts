import { randomUUID } from "node:crypto";
import { formatOptionalTime, formatTime, type Micros } from "./time.js";
import { digestOf, mintKey, prefixOf } from "./token.js";

/** What an operator can set on a key. */
export interface KeySettings {
  name: string;
  scopes: string[];
  expiresAt: Micros | null;
  /** Empty allows every address. */
  allowedIps: string[];
  metadata: Record<string, string>;
  disabled: boolean;
}

export interface Key extends KeySettings {
  id: string;
  projectId: string;
  keyPrefix: string;
  createdAt: Micros;
  revokedAt: Micros | null;
  deprecatedAt: Micros | null;
  rotatedFromId: string | null;
}

/** What verification knows of a key that is not revoked, disabled or expired. */
export type LiveKey = Pick<Key, "id" | "projectId" | "keyPrefix"> & Omit<KeySettings, "disabled">;

export interface NewKey {
  key: Key;
  digest: string;
}

type Draft = Pick<Key, "projectId" | "name" | "scopes" | "createdAt"> & Partial<Key>;

/** A key to store, and the secret to show once. */
export function newKey(draft: Draft, secret: string = mintKey()): NewKey & { secret: string } {
  const key: Key = {
    id: randomUUID(),
    expiresAt: null,
    allowedIps: [],
    metadata: {},
    disabled: false,
    revokedAt: null,
    deprecatedAt: null,
    rotatedFromId: null,
    ...draft,
    keyPrefix: prefixOf(secret),
  };
  return { key, digest: digestOf(secret), secret };
}

/** A key by column name, as the audit log shows it. The fields are listed so that a digest cannot slip in. */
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
  };
}
