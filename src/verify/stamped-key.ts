import type { LiveKey } from "../keys/key.js";
import type { Candidate } from "../store/live-keys.js";

/** A key as a replica keeps it. */
export type StampedKey = LiveKey & Pick<Candidate, "shard" | "stamp">;

const NO_RANGES: string[] = [];
const NO_METADATA: Record<string, string> = {};

/** Leaves the rest of the row behind, and the room that the driver's arrays have to grow in. */
export function toStampedKey(row: Candidate): StampedKey {
  const { id, projectId, keyPrefix, name, expiresAt, shard, stamp } = row;
  const allowedIps = row.allowedIps.length > 0 ? row.allowedIps : NO_RANGES;
  const metadata = Object.keys(row.metadata).length > 0 ? row.metadata : NO_METADATA;
  return { id, projectId, keyPrefix, name, scopes: row.scopes.slice(), expiresAt, allowedIps, metadata, shard, stamp };
}

/** The memory that keeping it takes, with its digest and its place in the cache, rounded up from measurements. */
export function bytesOf({ name, scopes, allowedIps, metadata }: StampedKey): number {
  let bytes = 600 + 2 * name.length;
  for (const scope of scopes) bytes += 48 + scope.length;
  // Each range is also compiled, outside the heap.
  if (allowedIps.length > 0) bytes += 1000 + 500 * allowedIps.length;
  for (const [field, value] of Object.entries(metadata)) bytes += 120 + 2 * (field.length + String(value).length);
  return bytes;
}
