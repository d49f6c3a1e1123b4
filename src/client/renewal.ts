// Renews the leases of all cached answers with one call. Each answer carries a stamp, a version number that the service
// changes whenever the answer may have changed. docs/revocation.md has the rules.
import { Code, ConnectError } from "@connectrpc/connect";
import type { RenewLeasesResponse } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { KEEP_RENEWING_MS, LEASE_MS, MAX_STAMPS } from "../lease/lease.js";
import { exactMillis } from "./identity.js";

const MIN_PAUSE_MS = 50;
const PAUSE_AFTER_FAILURE_MS = 250;
const PAUSE_FOR_OLD_REPLICA_MS = 5000;

/** What renewals have said about one stamp. All times are readings of `performance.now()`. */
export interface HeldStamp {
  receivedAt: number;
  coveredUntil: number;
  /** Add this to a time on the database's clock to get a time on the local clock. It errs on the early side. */
  clockOffset: number;
  /** The service has replaced this stamp, so it is no longer sent for renewal. */
  isStale: boolean;
}

export interface Renewal {
  /** Undefined if no renewal will cover this stamp. */
  hold(stamp: bigint, now: number): HeldStamp | undefined;
  /** Call it for each request. Renewals stop by themselves some time after the last. */
  keepRenewing(now: number): void;
  stop(): void;
}

/** Until when an answer may be reused. `expiresAtMs` is by the database's clock, and Infinity if the key never expires. */
export function leaseEnd({ coveredUntil, clockOffset }: HeldStamp, expiresAtMs: number): number {
  return Math.min(coveredUntil, expiresAtMs + clockOffset);
}

export function createRenewal(renewLeases: (stamps: bigint[]) => Promise<RenewLeasesResponse>): Renewal {
  const held = new Map<bigint, HeldStamp>();
  let renewUntil = -Infinity;
  let isRunning = false;

  /** Returns the delay from `sentAt` to the next renewal. */
  async function renew(sentAt: number): Promise<number> {
    const sent = [...held];
    const response = await renewLeases(sent.map(([stamp]) => stamp));
    if (!response.now) return PAUSE_AFTER_FAILURE_MS;
    const leaseMs = Math.min(response.leaseMs, LEASE_MS);
    // The replica read the database's clock when its lease began.
    const clockOffset = sentAt - (LEASE_MS - leaseMs) - exactMillis(response.now);
    const current = new Set(response.current);
    for (const [stamp, state] of sent) {
      if (current.has(stamp)) {
        state.coveredUntil = Math.max(state.coveredUntil, sentAt + leaseMs);
        state.clockOffset = clockOffset;
      } else if (sentAt > state.receivedAt + LEASE_MS) {
        // Until a lease has passed, a stamp may be missing only because the replica's last read is older than it.
        state.isStale = true;
        held.delete(stamp);
      }
    }
    return Math.max(MIN_PAUSE_MS, leaseMs / 2);
  }

  /** A failure is not reported. Requests then go to the service, and report it themselves. */
  function pauseAfter(error: unknown): number {
    return ConnectError.from(error).code === Code.Unimplemented ? PAUSE_FOR_OLD_REPLICA_MS : PAUSE_AFTER_FAILURE_MS;
  }

  async function renewalLoop(): Promise<void> {
    isRunning = true;
    for (let pauseMs = MIN_PAUSE_MS; ; ) {
      await new Promise((resume) => setTimeout(resume, pauseMs).unref());
      const sentAt = performance.now();
      if (sentAt >= renewUntil || held.size === 0) break;
      pauseMs = await renew(sentAt).then((ms) => Math.max(0, sentAt + ms - performance.now()), pauseAfter);
    }
    isRunning = false;
  }

  function start(): void {
    if (!isRunning && held.size > 0) void renewalLoop();
  }

  return {
    hold(stamp, now) {
      if (stamp !== 0n && !held.has(stamp) && held.size < MAX_STAMPS) {
        held.set(stamp, { receivedAt: now, coveredUntil: -Infinity, clockOffset: 0, isStale: false });
        start();
      }
      return held.get(stamp);
    },
    keepRenewing(now) {
      renewUntil = now + KEEP_RENEWING_MS;
      start();
    },
    stop() {
      renewUntil = -Infinity;
    },
  };
}
