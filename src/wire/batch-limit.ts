// A mebibyte holds half a million empty requests, and decoding them would stall everyone for a second. So the
// requests of a batch are counted first, with nothing parsed. Connect is left to report any other flaw.
import { type Failure, invalid } from "../keys/failure.js";
import { MAX_BATCH } from "../lease/lease.js";
import { binaryFields, type Encoded } from "./fields.js";

const TOO_MANY = invalid("requests", `at most ${MAX_BATCH}`);
const [QUOTE, BACKSLASH, BRACE] = Buffer.from('"\\{');

/** A request holds no object, so every object but the outermost is one. */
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

export function batchProblem({ json, bytes }: Encoded): Failure | undefined {
  const count = json ? countJson(bytes) : countBinary(bytes);
  return count > MAX_BATCH ? TOO_MANY : undefined;
}
