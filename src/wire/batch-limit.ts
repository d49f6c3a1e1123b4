// A mebibyte holds half a million empty requests, and decoding them would stall everyone for a second. So the
// requests of a batch are counted first, with nothing parsed. Connect is left to report any other flaw.
import type { DescMethod } from "@bufbuild/protobuf";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { type Failure, invalid } from "../keys/failure.js";
import { MAX_BATCH } from "../lease/lease.js";
import { binaryFields, type Encoded } from "./fields.js";

/** The RPCs whose request is one list. */
export const BATCHES = new Set<DescMethod>([ApiKeyService.method.batchVerifyKeys, UsageService.method.reportUsage]);

const [QUOTE, BACKSLASH, BRACE] = Buffer.from('"\\{');

/** A request has no nested objects, so every object except the outermost is one request. */
function countJson(bytes: Uint8Array): number {
  let objects = 0;
  let inString = false;
  for (let at = 0; at < bytes.length; at++) {
    if (bytes[at] === BACKSLASH) at++;
    else if (bytes[at] === QUOTE) inString = !inString;
    else if (bytes[at] === BRACE && !inString) objects++;
  }
  return objects - 1;
}

function countBinary(bytes: Uint8Array): number {
  let count = 0;
  for (const _ of binaryFields(bytes)) if (++count > MAX_BATCH) break;
  return count;
}

export function batchProblem({ schema, json, bytes }: Encoded): Failure | undefined {
  const count = json ? countJson(bytes) : countBinary(bytes);
  return count > MAX_BATCH ? invalid(schema.fields[0]?.name ?? "body", `at most ${MAX_BATCH}`) : undefined;
}
