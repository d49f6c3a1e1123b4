const MAX_SHARED = 1000;
const MAX_SHARED_LENGTH = 300;
const shared = new Map<string, unknown>();

/**
 * Returns a shared copy of a value that many cached keys have, which saves memory and makes reading it faster. The
 * caller must never modify the result. Only a limited number of short values are shared.
 */
export function intern<T>(value: T): T {
  const text = JSON.stringify(value);
  if (text.length > MAX_SHARED_LENGTH) return value;
  if (shared.size >= MAX_SHARED) shared.clear();
  if (!shared.has(text)) shared.set(text, value);
  return shared.get(text) as T;
}
