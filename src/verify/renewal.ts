// Renews the leases of all cached keys with one query. Keys are divided into shards, and each shard has a stamp that
// changes when one of its keys does. Reading the stamps grants a new lease, counted from before the query was sent, to
// every key whose stamp is unchanged. That applies to keys cached by this replica and by its clients.
import { setTimeout as sleep } from "node:timers/promises";
import { type Failure, unavailable } from "../keys/failure.js";
import type { Micros } from "../keys/time.js";
import { DEADLINE_MS, KEEP_RENEWING_MS, LEASE_MS } from "../lease/lease.js";
import type { Stamps } from "../store/stamps.js";
import { packStamp } from "./client-stamp.js";
import type { StampedKey } from "./stamped-key.js";

const RENEW_EVERY_MS = 250;
const NO_RECENT_READ = unavailable(new Error("the stamps could not be read within a lease"));

/** The response to a client that asks to renew its stamps. */
export interface RenewedStamps {
  current: bigint[];
  /** What remains of the latest read's lease. */
  leaseMs: number;
  /** The database's clock at that read. */
  now: Micros;
}

/** The stamps are read regularly for as long as `leaseEnd` or `renew` keeps being called. */
export interface Renewal {
  /** When the lease that the latest read gives this key ends. The time may be in the past. */
  leaseEnd(key: StampedKey, now: number): number;
  /** Returns those of a client's stamps that are still current. It never rejects, and a Failure means an outage. */
  renew(clientStamps: readonly bigint[]): Promise<RenewedStamps | Failure>;
  /** Whether the lease of the latest read is still running. */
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
  /** `stamps` in the clients' format. It is computed when a client first needs it after each read. */
  let packed: Set<bigint> | undefined;
  let sentAt = -Infinity;
  let askedAt = -Infinity;
  /** The read in progress, or else the latest one. Undefined while the loop is stopped for lack of requests. */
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
      // Expiry is measured against the database's clock at the latest read, so clock drift cannot accumulate.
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
