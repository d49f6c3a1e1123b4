// The stamp that a client gets with an answer, and sends back to renew it: a shard and that shard's stamp in 64 bits.
import type { StampedKey } from "./stamped-key.js";

const STAMP_BITS = 52;
/** Set above the shard's ten bits, so that no stamp is 0. */
const PRESENT = 1024;

export function packStamp(shard: number, stamp: number): bigint {
  return (BigInt(PRESENT + shard) << BigInt(STAMP_BITS)) | BigInt.asUintN(STAMP_BITS, BigInt(stamp));
}

/**
 * It is 0 if a client may not keep the answer. Each request under a limit has to spend, and the dev key may be refused
 * by the replica that renews.
 */
export function clientStampOf({ shard, stamp, isDevKey, limits, projectLimits }: StampedKey): bigint {
  return stamp === null || isDevKey || limits.length + projectLimits.length > 0 ? 0n : packStamp(shard, stamp);
}
