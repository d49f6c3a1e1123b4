import { httpAnswer } from "../keys/answers.js";
import type { Failure } from "../keys/failure.js";
import type { Response } from "../rpc/call.js";

export const JSON_HEADERS = { "content-type": "application/json", "cache-control": "no-store" };

export function sendJsonText(response: Response, status: number, body: string): void {
  const length = String(Buffer.byteLength(body));
  // Spelt out, since spreading JSON_HEADERS shows in the profile of a verification.
  response.writeHead(status, {
    "content-type": "application/json",
    "cache-control": "no-store",
    "content-length": length,
  });
  response.end(body);
}

export function sendJson(response: Response, status: number, value: unknown): void {
  sendJsonText(response, status, JSON.stringify(value));
}

export function sendFailure(response: Response, failure: Failure): void {
  const { status, headers, body } = httpAnswer(failure);
  headers["content-length"] = String(Buffer.byteLength(body));
  response.writeHead(status, headers).end(body);
}

export function sendWrongVerb(response: Response, allowed: string[]): void {
  response.setHeader("allow", allowed.join(", "));
  sendJson(response, 405, { detail: `method not allowed; use ${allowed.join(" or ")}` });
}
