import { httpAnswer } from "../../keys/answers.js";
import { Failure } from "../../keys/failure.js";
import { limitHeaders } from "../../keys/limit-state.js";
import type { Identity } from "../identity.js";
import type { Verifier } from "../verifier.js";
import { createGuard, type GuardOptions } from "./guard.js";
import { identities } from "./request-identity.js";

type Next = (identity: Identity) => Response | Promise<Response>;

/** In place if it can be, since a framework may hold on to the response. A redirect's headers, for one, are fixed. */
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
 * For servers built on the Fetch API: Hono, Next.js, Bun. A `Request` does not say who sent it, so keys that have an
 * allow-list need `peerAddress`. Two Authorization headers arrive joined by a comma, which is no key.
 */
export function fetchRequireKey(
  verifier: Verifier,
  options: GuardOptions<Request> = {},
): (request: Request, next: Next, peerAddress?: string) => Promise<Response> {
  const guard = createGuard(verifier, options);
  return async (request, next, peerAddress) => {
    const sent = request.headers;
    const verdict = await guard(request, sent.get("authorization"), peerAddress, sent.get("x-forwarded-for"));
    if (verdict instanceof Failure) {
      const { status, headers, body } = httpAnswer(verdict);
      return new Response(body, { status, headers });
    }
    identities.set(request, verdict);
    return withHeaders(await next(verdict), limitHeaders(verdict.limits));
  };
}
