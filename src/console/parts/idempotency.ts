import type { CallOptions } from "@connectrpc/connect";
import { useState } from "preact/hooks";
import { IDEMPOTENCY_HEADER } from "../../keys/headers.js";

/** It is the same for every try in one round of a form, so that a repeat after a lost answer changes nothing. */
export function useIdempotencyKey(round = 0): CallOptions {
  const [token] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join("-"));
  return { headers: { [IDEMPOTENCY_HEADER]: `${token}-${round}` } };
}
