// Formats times, keys and counts for display in the command line and the console.
import { type Timestamp, timestampMs } from "@bufbuild/protobuf/wkt";
import type { ApiKey } from "../../gen/strathon/auth/v1/api_key_pb.js";

const UNITS = [
  ["year", 31_536_000_000],
  ["month", 2_592_000_000],
  ["day", 86_400_000],
  ["hour", 3_600_000],
  ["minute", 60_000],
] as const;

/** Returns text such as "3 days ago" or "in 2 hours". It uses the largest unit that fits twice, to limit rounding. */
export function fromNow(time: number): string {
  const ms = time - Date.now();
  const [unit, size] = UNITS.find(([, each]) => Math.abs(ms) >= 2 * each) ?? ["second", 1000];
  const count = Math.round(ms / size);
  return count === 0 ? "just now" : new Intl.RelativeTimeFormat("en").format(count, unit);
}

export function when(timestamp: Timestamp | undefined): string {
  return timestamp ? fromNow(timestampMs(timestamp)) : "never";
}

/** A rotated key works until its grace period ends. */
export function stateOf(key: ApiKey): "revoked" | "expired" | "disabled" | "rotated" | "live" {
  if (key.revokedAt) return "revoked";
  if (key.expiresAt && timestampMs(key.expiresAt) <= Date.now()) return "expired";
  if (key.disabled) return "disabled";
  return key.deprecatedAt ? "rotated" : "live";
}

export function isLive(key: ApiKey): boolean {
  return ["live", "rotated"].includes(stateOf(key));
}

export function nameOf({ name, keyPrefix }: ApiKey): string {
  return `${JSON.stringify(name)} (${keyPrefix})`;
}

export function lastUseOf({ lastUsedAt }: ApiKey): string {
  return lastUsedAt ? `last used ${when(lastUsedAt)}` : "never used";
}

export type Requests = Record<"accepted" | "forbidden" | "limited", bigint>;

export function requestsIn({ accepted, forbidden, limited }: Requests): number {
  return Number(accepted + forbidden + limited);
}

/** The percentage used, rounded down so that 100 means the limit is used up. A late charge can take it past 100. */
export function percentOf({ amount, used }: { amount: bigint; used: bigint }): number {
  return amount === 0n ? 100 : Number((100n * used) / amount);
}
