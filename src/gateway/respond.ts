import type { Failure } from "../keys/failure.js";
import { type HttpAnswer, httpAnswer, jsonHeaders } from "../keys/failure-responses.js";
import type { Response } from "../wire/request.js";

function send(response: Response, { status, headers, body }: HttpAnswer): void {
  headers["content-length"] = String(Buffer.byteLength(body));
  headers["x-content-type-options"] = "nosniff";
  response.writeHead(status, headers).end(body);
}

export function sendJsonText(response: Response, status: number, body: string, headers = jsonHeaders()): void {
  send(response, { status, headers, body });
}

export function sendJson(response: Response, status: number, value: unknown): void {
  sendJsonText(response, status, JSON.stringify(value));
}

export function sendText(response: Response, body: string): void {
  send(response, { status: 200, headers: { ...jsonHeaders(), "content-type": "text/plain; charset=utf-8" }, body });
}

export function sendFailure(response: Response, failure: Failure): void {
  send(response, httpAnswer(failure));
}

export function sendWrongVerb(response: Response, allowed: string[]): void {
  response.setHeader("allow", allowed.join(", "));
  sendJson(response, 405, { detail: `method not allowed; use ${allowed.join(" or ")}` });
}
