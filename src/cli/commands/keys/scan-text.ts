import { DEV_KEY } from "../../../keys/dev-key.js";
import { digestOf } from "../../../keys/secret.js";

/** Uses a lookahead, so that overlapping keys are all found. The text before and after a key does not matter. */
const KEY = new RegExp(`stra_(?=(${DEV_KEY.slice("stra_".length)}|[\\w-]{43}))`, "g");
// biome-ignore lint/suspicious/noControlCharactersInRegex: UTF-16's zero bytes, and colours, can stand inside a key
const PADDING = /\0|\x1b\[[\d;]{0,20}[mK]/g;
/** The overlap between chunks: enough for a key in UTF-16 with colour codes. */
const OVERLAP = 512;
const MAX_REMEMBERED = 100_000;

/** Yields everything in the input that looks like a key. A duplicate is yielded again only after 100,000 other keys. */
export async function* scanForKeys(chunks: AsyncIterable<Buffer | string>): AsyncIterable<string> {
  const seen = new Set<string>();
  let tail = "";
  for await (const chunk of chunks) {
    const text = tail + chunk.toString("latin1");
    tail = text.slice(-OVERLAP);
    for (const [, rest] of text.replace(PADDING, "").matchAll(KEY)) {
      const key = `stra_${rest}`;
      // The key itself would keep its whole chunk in memory.
      const digest = digestOf(key);
      if (seen.has(digest)) continue;
      if (seen.size === MAX_REMEMBERED) seen.clear();
      seen.add(digest);
      yield key;
    }
  }
}
