import { randomUUID } from "node:crypto";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";
import { clientAddress } from "../keys/address.js";
import { IDEMPOTENCY_HEADER, IF_MATCH_HEADER, PROJECT_HEADER, REVISION, REVISION_HEADER } from "../keys/headers.js";
import { hasConflictingAuthorization, redact } from "../keys/token.js";
import type { Call } from "../rpc/backend.js";

export type Request = IncomingMessage | Http2ServerRequest;
/**
 * Node's HTTP/1.1 and HTTP/2 types agree on all that this service uses, but TypeScript cannot call a union of their
 * overloads.
 */
export type Response = ServerResponse & Partial<Pick<Http2ServerResponse, "stream">>;

const REQUEST_ID = /^(?!.*stra_)[\w.:=/+-]{1,128}$/;

/** If a request carries two different credentials, it is treated as having none. */
export function authorizationOf({ headers, rawHeaders }: Request): string | undefined {
  return hasConflictingAuthorization(rawHeaders) ? undefined : headers.authorization;
}

export function addressOf(request: Request, trustedProxies: readonly string[]): string | undefined {
  return clientAddress(request.socket.remoteAddress, request.headers["x-forwarded-for"], trustedProxies);
}

/** Keeps the caller's request id if it is fit for a log, and tells the caller which id was used. */
export function beginCall(request: Request, response: Response, trustedProxies: readonly string[]): Call {
  const { "user-agent": userAgent, "x-request-id": given } = request.headers;
  const requestId = typeof given === "string" && REQUEST_ID.test(given) ? given : randomUUID();
  response.setHeader("x-request-id", requestId);
  response.setHeader(REVISION_HEADER, String(REVISION));
  return {
    authorization: authorizationOf(request),
    address: addressOf(request, trustedProxies),
    requestId,
    userAgent: userAgent && redact(userAgent).slice(0, 256),
    project: request.headers[PROJECT_HEADER]?.toString(),
    idempotencyKey: request.headers[IDEMPOTENCY_HEADER]?.toString(),
    ifMatch: request.headers[IF_MATCH_HEADER],
  };
}
