import { isDeepStrictEqual } from "node:util";
import type { LiveKey } from "../keys/key.js";
import { intern } from "../lease/intern.js";
import type { Candidate } from "../store/live-keys.js";

/** A key as a replica caches it. */
export type StampedKey = LiveKey & Pick<Candidate, "shard" | "stamp"> & { isDevKey: boolean };

const NO_METADATA = Object.freeze({});

/**
 * Copies only the fields that the cache needs. Project details vary too much for `intern`, so `shareProject` shares
 * them.
 */
export function toStampedKey(row: Candidate, isDevKey: boolean): StampedKey {
  return {
    id: row.id,
    projectId: row.projectId,
    projectSlug: row.projectSlug,
    keyPrefix: row.keyPrefix,
    name: row.name,
    scopes: intern(row.scopes),
    expiresAt: row.expiresAt,
    allowedIps: intern(row.allowedIps),
    metadata: intern(row.metadata),
    limits: intern(row.limits),
    meterId: row.meterId,
    projectLimits: row.projectLimits,
    projectMetadata: Object.keys(row.projectMetadata).length > 0 ? row.projectMetadata : NO_METADATA,
    projectSuspended: row.projectSuspended,
    shard: row.shard,
    stamp: row.stamp,
    isDevKey,
  };
}

/** Makes `key` share `sibling`'s copy of their project's details. Returns false if the two copies differ. */
export function shareProject(key: StampedKey, sibling: StampedKey): boolean {
  const { projectId, projectSlug, projectLimits, projectMetadata, projectSuspended } = sibling;
  if (key.projectSlug !== projectSlug || key.projectSuspended !== projectSuspended) return false;
  if (!isDeepStrictEqual(key.projectLimits, projectLimits)) return false;
  if (!isDeepStrictEqual(key.projectMetadata, projectMetadata)) return false;
  Object.assign(key, { projectId, projectSlug, projectLimits, projectMetadata });
  return true;
}

function bytesOfMetadata(metadata: Record<string, string>): number {
  let bytes = 0;
  for (const [field, value] of Object.entries(metadata)) bytes += 120 + 2 * (field.length + String(value).length);
  return bytes;
}

/** Estimates the memory for a project's details and its bookkeeping in the cache, not counting its keys. */
export function bytesOfProject({ projectSlug, projectLimits, projectMetadata }: StampedKey): number {
  return 450 + 2 * projectSlug.length + 80 * projectLimits.length + bytesOfMetadata(projectMetadata);
}

/**
 * Estimates the memory for a key, its digest and its cache entry, assuming that it shares only its project's details.
 */
export function bytesOfKey({ name, scopes, allowedIps, metadata, limits, meterId }: StampedKey): number {
  let bytes = 520 + 2 * name.length + 80 * limits.length + (meterId ? 56 : 0);
  for (const scope of scopes) bytes += 48 + scope.length;
  // Each range is also compiled into a BlockList, which lives outside the JavaScript heap.
  if (allowedIps.length > 0) bytes += 1000 + 500 * allowedIps.length;
  return bytes + bytesOfMetadata(metadata);
}
