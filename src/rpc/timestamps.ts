import { create } from "@bufbuild/protobuf";
import { type Timestamp, TimestampSchema } from "@bufbuild/protobuf/wkt";
import { invalid } from "../keys/failure.js";
import { LATEST, type Micros, splitSeconds } from "../keys/time.js";

export function toTimestamp(time: Micros | null): Timestamp | undefined {
  if (time === null) return undefined;
  const [seconds, micros] = splitSeconds(time);
  return create(TimestampSchema, { seconds, nanos: micros * 1000 });
}

export function fromTimestamp({ seconds, nanos }: Timestamp): Micros {
  return seconds * 1_000_000n + BigInt(Math.floor(nanos / 1000));
}

export function checkTimestamp(field: string, timestamp: Timestamp | undefined): Micros | undefined {
  const time = timestamp && fromTimestamp(timestamp);
  if (time !== undefined && (time < 0n || time > LATEST)) throw invalid(field, "must be in the years 1970 to 9999");
  return time;
}

export function checkExpiry(timestamp: Timestamp | undefined, now: Micros): Micros | null {
  if (!timestamp) return null;
  const time = fromTimestamp(timestamp);
  if (time <= now) throw invalid("expires_at", "must be in the future");
  if (time > LATEST) throw invalid("expires_at", "must be before the year 10000");
  return time;
}
