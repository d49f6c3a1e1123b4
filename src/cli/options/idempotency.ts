import type { CallOptions } from "@connectrpc/connect";
import { Option } from "commander";
import { invalid } from "../../keys/failure.js";
import { IDEMPOTENCY_HEADER } from "../../keys/headers.js";

export interface IdempotencyOptions {
  idempotencyKey?: string;
}

export function idempotencyOption(repeat: string): Option {
  return new Option(
    "--idempotency-key <text>",
    `unique text that makes the command safe to retry: ${repeat}`,
  ).argParser((text) => {
    if (!/^[ -~]+$/.test(text)) throw invalid("--idempotency-key", "must be printable ASCII, and not empty");
    return text;
  });
}

export function idempotentCall(idempotencyKey: string | undefined): CallOptions {
  return idempotencyKey === undefined ? {} : { headers: { [IDEMPOTENCY_HEADER]: idempotencyKey } };
}
