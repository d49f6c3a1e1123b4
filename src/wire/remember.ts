import type { LiveKey } from "../keys/key.js";

/** Enough for the busy keys. A whole fleet's encodings would take as much memory as the keys themselves. */
const MAX_LENGTH = 250_000;

/** Saves encoding a busy key for each request. Only `lease_ms` varies between them, and the caller appends that. */
export function remembering<T extends { length: number }>(encode: (key: LiveKey) => T): (key: LiveKey) => T {
  let encoded = new Map<LiveKey, T>();
  let length = 0;
  return (key) => {
    const known = encoded.get(key);
    if (known) return known;
    const value = encode(key);
    length += value.length;
    if (length > MAX_LENGTH) {
      encoded = new Map();
      length = value.length;
    }
    encoded.set(key, value);
    return value;
  };
}
