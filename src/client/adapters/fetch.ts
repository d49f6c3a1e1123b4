import { httpAnswer } from "../../keys/failure-responses.js";
import { limitHeaders } from "../../keys/limit-state.js";
import type { Request as NodeRequest } from "../credentials.js";
import type { Identity } from "../identity.js";
import type { Verifier } from "../verifier.js";
import { createGuard, type GuardOptions, type SkipOption } from "./guard.js";
import { requestStateOf } from "./request-identity.js";

type FetchGuard<Caller> = (
  request: Request,
  next: (identity: Caller) => Response | Promise<Response>,
  from?: string | NodeRequest,
) => Promise<Response>;

/**
 * Sets the headers in place, since a framework may hold on to the response. If they are immutable, as a redirect's are,
 * it copies the response.
 */
function withHeaders(response: Response, headers: Record<string, string>): Response {
  // After an upgrade, Bun gives no response and others one that cannot be copied.
  if (!response || response.status < 200) return response;
  try {
    for (const [name, value] of Object.entries(headers)) response.headers.set(name, value);
    return response;
  } catch {
    return withHeaders(new Response(response.body, response), headers);
  }
}

/**
 * Accepts only a Node request. Another object, such as a socket, could be common to many requests, which would then
 * share one charge.
 */
function peerOf(from: NodeRequest): string | undefined {
  if (!(from.raw ?? from).rawHeaders) throw new TypeError("the last argument must be an address or Node's request");
  return from.socket?.remoteAddress;
}

/**
 * A guard for servers built on the Fetch API, such as Hono, Next.js and Bun. A `Request` does not include the caller's
 * address, so keys that have an allow-list need `from`: either that address, or the underlying Node request. With the
 * Node request, a cost that an earlier guard has charged is not charged again. A request with two Authorization headers
 * is refused, because they arrive joined by a comma.
 */
export function fetchRequireKey(
  verifier: Verifier,
  options?: GuardOptions<Request> & { skip?: undefined },
): FetchGuard<Identity>;
/** With `skip`, the handler may get no identity. */
export function fetchRequireKey(
  verifier: Verifier,
  options: GuardOptions<Request> & SkipOption<Request>,
): FetchGuard<Identity | undefined>;
export function fetchRequireKey(
  verifier: Verifier,
  options: GuardOptions<Request> & SkipOption<Request> = {},
): FetchGuard<Identity> | FetchGuard<Identity | undefined> {
  const guard = createGuard(verifier, options);
  const fetchGuard: FetchGuard<Identity | undefined> = async (request, next, from) => {
    const [origin, peer] = from && typeof from === "object" ? [from, peerOf(from)] : [undefined, from];
    const state = requestStateOf(request, origin);
    const refusal = await guard({
      request,
      subject: request,
      state,
      authorization: request.headers.get("authorization"),
      peer,
      forwardedFor: request.headers.get("x-forwarded-for"),
    });
    if (refusal) {
      const { status, headers, body } = httpAnswer(refusal);
      return new Response(body, { status, headers });
    }
    const response = await next(state.identity);
    return withHeaders(response, limitHeaders(state.limits));
  };
  return fetchGuard;
}
