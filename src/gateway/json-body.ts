import { gunzipSync } from "node:zlib";
import { invalid } from "../keys/failure.js";
import { quote } from "../keys/token.js";
import { MAX_BODY_BYTES, readUpTo } from "../wire/body.js";
import type { Request } from "../wire/request.js";

const TOO_LARGE = invalid("body", "larger than 64 KiB");

function decompress(bytes: Buffer, encoding = "identity"): Buffer {
  if (/^identity$/i.test(encoding)) return bytes;
  if (!/^gzip$/i.test(encoding)) throw invalid("Content-Encoding", `${quote(encoding)} is not gzip or identity`);
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_BODY_BYTES });
  } catch (error) {
    throw error instanceof RangeError ? TOO_LARGE : invalid("body", "is not valid gzip");
  }
}

/** JSON starts with an ASCII character, so its first two bytes give UTF-16 away even without a byte-order mark. */
function charsetOf([first, second]: Buffer, contentType = ""): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || first === 0) return "utf-16be";
  return (first !== 0xef && /charset="?([\w-]+)/i.exec(contentType)?.[1]) || "utf-8";
}

function parse(bytes: Buffer, charset: string): unknown {
  let text: string;
  try {
    text = new TextDecoder(charset, { fatal: true }).decode(bytes).trim();
  } catch {
    throw invalid("body", `is not valid ${quote(charset)} text; send UTF-8`);
  }
  try {
    return JSON.parse(text || "{}");
  } catch (error) {
    // The parser's own message quotes the input, which may hold a key.
    throw invalid("body", `is not valid JSON${/ at position \d+/.exec(String(error))?.[0] ?? ""}`);
  }
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Reads JSON whatever the Content-Type says, since `curl -d` calls it a form. No body is an empty object. */
export async function readJsonBody(request: Request): Promise<Record<string, unknown>> {
  const raw = await readUpTo(request, MAX_BODY_BYTES);
  if (raw.length > MAX_BODY_BYTES) {
    request.resume();
    throw TOO_LARGE;
  }
  const bytes = decompress(raw, request.headers["content-encoding"]);
  const body = parse(bytes, charsetOf(bytes, request.headers["content-type"]));
  if (!isObject(body)) throw invalid("body", "must be a JSON object");
  return body;
}
