import type { SecureClientSessionOptions } from "node:http2";
import { invalid } from "../keys/failure.js";

export type TlsOptions = Pick<SecureClientSessionOptions, "ca" | "cert" | "key" | "servername">;

/** Throws if destructuring left any option over. In JavaScript, a typo such as `scope` would silently drop a check. */
export function rejectUnknownOptions(leftOver: object, expected: string): void {
  for (const name in leftOver) throw new TypeError(`unknown option "${name}"; expected { ${expected} }`);
}

/** Removes the white space and quotes that an env file may leave around a value. */
export function unquote(text: string): string {
  const trimmed = text.trim();
  return /^(["']).*\1$/s.test(trimmed) ? trimmed.slice(1, -1).trim() : trimmed;
}

export function endpointUrl(endpoint: string | undefined): URL {
  const name = typeof endpoint === "string" ? "endpoint" : "STRATHON_ENDPOINT";
  const text = unquote(String(endpoint ?? (unquote(process.env.STRATHON_ENDPOINT ?? "") || "http://localhost:4318")));
  if (/^["']|["']$/.test(text)) throw invalid(name, "has a quote at one end only");
  if (!/^https?:\/\/[^?#]+$/i.test(text) || !URL.canParse(text)) {
    throw invalid(name, "must be a URL such as http://localhost:4318, with no query");
  }
  return new URL(text.replace(/\/+$/, ""));
}
