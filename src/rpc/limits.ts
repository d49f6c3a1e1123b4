// Limits as the fields of messages. A key's and a project's have the same shape.
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { LimitStateSchema } from "../../gen/strathon/auth/v1/api_key_pb.js";
import type { LimitState } from "../keys/limit-state.js";
import type { Limit } from "../keys/limits.js";
import type { LimitUse } from "../store/limits/uses.js";
import { toTimestamp } from "./timestamps.js";

interface LimitFields {
  amount: bigint;
  per: string;
}

export function toLimit({ amount, per }: Limit): LimitFields {
  return { amount: BigInt(amount), per };
}

export function toLimitUse(use: LimitUse): LimitFields & { used: bigint; resetsAt: Timestamp | undefined } {
  return { ...toLimit(use), used: BigInt(use.used), resetsAt: toTimestamp(use.resetsAt) };
}

export function toLimitState(state: LimitState): MessageInitShape<typeof LimitStateSchema> {
  return { ...state, ...toLimit(state), remaining: BigInt(state.remaining) };
}
