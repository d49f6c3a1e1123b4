import type { LiveKey } from "../keys/key.js";

/** Encodes a key once for each lease. Within one, only `lease_ms` varies, and the caller appends that. */
export function oncePerLease<T>(encode: (key: LiveKey) => T): (key: LiveKey) => T {
  const encoded = new WeakMap<LiveKey, T>();
  return (key) => {
    let value = encoded.get(key);
    if (value === undefined) {
      value = encode(key);
      encoded.set(key, value);
    }
    return value;
  };
}
