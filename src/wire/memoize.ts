/** Enough for the busy keys. A whole fleet's encodings would take as much memory as the keys themselves. */
const MAX_LENGTH = 250_000;

/** Caches each object's encoding, so that it is not encoded for every request. The object must never change. */
export function memoize<T extends object>(encode: (value: T) => string): (value: T) => string {
  let encoded = new WeakMap<T, string>();
  let length = 0;
  return (value) => {
    const known = encoded.get(value);
    if (known !== undefined) return known;
    const text = encode(value);
    length += text.length;
    if (length > MAX_LENGTH) {
      encoded = new WeakMap();
      length = text.length;
    }
    encoded.set(value, text);
    return text;
  };
}
