import type { CallOptions } from "@connectrpc/connect";
import { useState } from "preact/hooks";
import { IDEMPOTENCY_HEADER } from "../../keys/headers.js";

/**
 * The idempotency key is the same for every attempt to submit one form, so a retry after a lost response changes
 * nothing.
 */
export function useIdempotencyKey(round = 0): CallOptions {
  const [token] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join("-"));
  return { headers: { [IDEMPOTENCY_HEADER]: `${token}-${round}` } };
}
