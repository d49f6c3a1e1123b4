import type { LiveKey } from "../keys/key.js";
import type { Candidate } from "../store/live-keys.js";

/** A key as a replica keeps it. */
export type StampedKey = LiveKey & Pick<Candidate, "shard" | "stamp">;

const MAX_SHARED = 1000;
const MAX_SHARED_LENGTH = 300;
const shared = new Map<string, unknown>();

/** One copy of a value that many keys have, which saves memory and time spent fetching it. It must never be changed. */
function share<T>(value: T): T {
  const text = JSON.stringify(value);
  if (text.length > MAX_SHARED_LENGTH) return value;
  if (shared.size >= MAX_SHARED) shared.clear();
  if (!shared.has(text)) shared.set(text, value);
  return shared.get(text) as T;
}

/** Leaves the rest of the row behind. */
export function toStampedKey(row: Candidate): StampedKey {
  return {
    id: row.id,
    projectId: share(row.projectId),
    projectSlug: share(row.projectSlug),
    keyPrefix: row.keyPrefix,
    name: row.name,
    scopes: share(row.scopes),
    expiresAt: row.expiresAt,
    allowedIps: share(row.allowedIps),
    metadata: share(row.metadata),
    limits: share(row.limits),
    meterId: row.meterId,
    projectLimits: share(row.projectLimits),
    shard: row.shard,
    stamp: row.stamp,
  };
}

/** The memory that keeping it takes, with its digest and its place in the cache, if it shares nothing. */
export function bytesOf({ name, scopes, allowedIps, metadata, limits }: StampedKey): number {
  let bytes = 600 + 2 * name.length + 64 * limits.length;
  for (const scope of scopes) bytes += 48 + scope.length;
  // Each range is also compiled, outside the heap.
  if (allowedIps.length > 0) bytes += 1000 + 500 * allowedIps.length;
  for (const [field, value] of Object.entries(metadata)) bytes += 120 + 2 * (field.length + String(value).length);
  return bytes;
}
