// One read of the stamps is a lease like any other, counted from before it was sent. It covers every key whose stamp it
// finds unchanged.
import { setTimeout as sleep } from "node:timers/promises";
import { LEASE_MS } from "../lease/lease.js";
import type { Stamps } from "../store/stamps.js";
import type { StampedKey } from "./stamped-key.js";

const RENEW_EVERY_MS = 250;
/** Longer than the pause between an exporter's requests. */
const KEEP_RENEWING_MS = 15_000;

export interface Renewal {
  /** Until when the latest read vouches for the key, which may be in the past. Asking keeps the reads coming. */
  leaseEnd(key: StampedKey, now: number): number;
  /** Whether the latest read still vouches for anything. */
  isRunning(): boolean;
}

export function createRenewal(read: () => Promise<Stamps>, onFault: (error: unknown) => void): Renewal {
  let stamps: Stamps = { byShard: {}, now: 0n };
  let sentAt = -Infinity;
  let askedAt = -Infinity;
  let renewing = false;

  async function renewWhileAsked(): Promise<void> {
    renewing = true;
    for (let now = performance.now(); now < askedAt + KEEP_RENEWING_MS; now = performance.now()) {
      const pause = sleep(RENEW_EVERY_MS, undefined, { ref: false });
      try {
        stamps = await read();
        sentAt = now;
      } catch (error) {
        onFault(error);
      }
      await pause;
    }
    renewing = false;
  }

  return {
    leaseEnd({ shard, stamp, expiresAt }, now) {
      askedAt = now;
      if (!renewing) void renewWhileAsked();
      if (stamp === null || stamps.byShard[shard] !== stamp) return -Infinity;
      // Expiry goes by the database's clock as of this read, so no drift can build up.
      return sentAt + (expiresAt === null ? LEASE_MS : Math.min(LEASE_MS, Number(expiresAt - stamps.now) / 1000));
    },
    isRunning: () => performance.now() < sentAt + LEASE_MS,
  };
}
