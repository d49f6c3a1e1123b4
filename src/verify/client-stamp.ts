// The stamp that a client receives with an answer, and sends back to renew its lease. It packs a shard's number and
// that shard's stamp into 64 bits.
import type { StampedKey } from "./stamped-key.js";

const STAMP_BITS = 52;
/** Set above the shard's ten bits, so that no stamp is 0. */
const PRESENT = 1024;

export function packStamp(shard: number, stamp: number): bigint {
  return (BigInt(PRESENT + shard) << BigInt(STAMP_BITS)) | BigInt.asUintN(STAMP_BITS, BigInt(stamp));
}

/**
 * Returns 0 if a client must not cache the answer. That applies to a key with limits, because each of its requests has
 * to spend from them, and to the dev key, because the replica that renews the lease may be one that refuses that key.
 */
export function clientStampOf({ shard, stamp, isDevKey, limits, projectLimits }: StampedKey): bigint {
  return stamp === null || isDevKey || limits.length + projectLimits.length > 0 ? 0n : packStamp(shard, stamp);
}
