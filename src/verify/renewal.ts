// One read of the stamps is a lease like any other, counted from before it was sent. It covers every key whose stamp it
// finds unchanged, whether this replica keeps that key or one of its clients does.
import { setTimeout as sleep } from "node:timers/promises";
import { type Failure, unavailable } from "../keys/failure.js";
import type { Micros } from "../keys/time.js";
import { DEADLINE_MS, KEEP_RENEWING_MS, LEASE_MS } from "../lease/lease.js";
import type { Stamps } from "../store/stamps.js";
import { packStamp } from "./client-stamp.js";
import type { StampedKey } from "./stamped-key.js";

const RENEW_EVERY_MS = 250;
const NO_RECENT_READ = unavailable(new Error("the stamps could not be read within a lease"));

/** What a replica tells a client about the stamps that it holds. */
export interface RenewedStamps {
  current: bigint[];
  /** What remains of the latest read's lease. */
  leaseMs: number;
  /** The database's clock at that read. */
  now: Micros;
}

/** Calling `leaseEnd` or `renew` keeps the reads coming. */
export interface Renewal {
  /** Until when the latest read vouches for the key, which may be in the past. */
  leaseEnd(key: StampedKey, now: number): number;
  /** Never rejects. The Failure is an outage. */
  renew(clientStamps: readonly bigint[]): Promise<RenewedStamps | Failure>;
  /** Whether the latest read still vouches for anything. */
  isRunning(): boolean;
}

function toClientStamps({ byShard }: Stamps): Set<bigint> {
  const packed = new Set<bigint>();
  for (const [shard, stamp] of Object.entries(byShard)) {
    if (typeof stamp === "number") packed.add(packStamp(Number(shard), stamp));
  }
  return packed;
}

export function createRenewal(read: () => Promise<Stamps>, onFault: (error: unknown) => void): Renewal {
  let stamps: Stamps = { byShard: {}, now: 0n };
  /** The same stamps, made when a client first asks for them. */
  let packed: Set<bigint> | undefined;
  let sentAt = -Infinity;
  let askedAt = -Infinity;
  /** The read that is under way, or else the last one. Undefined while nobody asks. */
  let reading: Promise<void> | undefined;

  async function readOnce(now: number): Promise<void> {
    stamps = await read();
    packed = undefined;
    sentAt = now;
  }

  async function readWhileAsked(): Promise<void> {
    for (let now = performance.now(); now < askedAt + KEEP_RENEWING_MS; now = performance.now()) {
      reading = readOnce(now).catch(onFault);
      await Promise.all([reading, sleep(RENEW_EVERY_MS, undefined, { ref: false })]);
    }
    reading = undefined;
  }

  function keepReading(now: number): void {
    askedAt = now;
    if (!reading) void readWhileAsked();
  }

  const remainingMs = (): number => Math.floor(sentAt + LEASE_MS - performance.now());

  return {
    leaseEnd({ shard, stamp, expiresAt }, now) {
      keepReading(now);
      if (stamp === null || stamps.byShard[shard] !== stamp) return -Infinity;
      // Expiry goes by the database's clock as of this read, so no drift can build up.
      return sentAt + (expiresAt === null ? LEASE_MS : Math.min(LEASE_MS, Number(expiresAt - stamps.now) / 1000));
    },

    async renew(clientStamps) {
      keepReading(performance.now());
      if (remainingMs() <= 0) await Promise.race([reading, sleep(DEADLINE_MS, undefined, { ref: false })]);
      const leaseMs = remainingMs();
      if (leaseMs <= 0) return NO_RECENT_READ;
      packed ??= toClientStamps(stamps);
      return { current: clientStamps.filter((stamp) => packed?.has(stamp)), leaseMs, now: stamps.now };
    },

    isRunning: () => remainingMs() > 0,
  };
}
