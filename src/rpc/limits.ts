// Converts limits to protobuf fields. The messages for a key's limits and a project's limits have the same shape.
import type { MessageInitShape } from "@bufbuild/protobuf";
import { type Timestamp, timestampFromMs } from "@bufbuild/protobuf/wkt";
import type { LimitStateSchema } from "../../gen/strathon/auth/v1/api_key_pb.js";
import type { LimitState } from "../keys/limit-state.js";
import type { AllowanceFields, Limit } from "../keys/limits.js";
import type { LimitUse } from "../store/limits/uses.js";
import { toTimestamp } from "./timestamps.js";

export function toLimit({
  amount,
  per,
  anchor,
  timeZone,
}: Limit): AllowanceFields & { anchor?: Timestamp; timeZone?: string } {
  return {
    amount: BigInt(amount),
    per,
    anchor: anchor === undefined ? undefined : timestampFromMs(anchor * 1000),
    timeZone,
  };
}

export function toLimitUse({
  amount,
  per,
  used,
  resetsAt,
}: LimitUse): AllowanceFields & { used: bigint; resetsAt?: Timestamp } {
  return { amount: BigInt(amount), per, used: BigInt(used), resetsAt: toTimestamp(resetsAt) };
}

export function toLimitState(state: LimitState): MessageInitShape<typeof LimitStateSchema> {
  return { ...state, amount: BigInt(state.amount), remaining: BigInt(state.remaining) };
}
