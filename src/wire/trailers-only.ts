import type { OutgoingHttpHeaders } from "node:http";
import type { Response } from "./request.js";

/**
 * Ends a gRPC call that failed before any message, with its status in the only block of headers. Headers sent
 * apart would commit the call, and the caller's retry policy would not apply.
 */
export function sendTrailersOnly(response: Response, headers: OutgoingHttpHeaders): void {
  for (const [name, value = ""] of Object.entries(headers)) response.setHeader(name, value);
  // Not `writeHead`, which would leave the stream open.
  response.end();
}
