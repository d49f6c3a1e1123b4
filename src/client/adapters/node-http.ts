import type { Failure } from "../../keys/failure.js";
import { httpAnswer } from "../../keys/failure-responses.js";
import { limitHeaders } from "../../keys/limit-state.js";
import { authorizationOf, type Request } from "../credentials.js";
import type { Verifier } from "../verifier.js";
import { createGuard, type GuardOptions, type SkipOption } from "./guard.js";
import { requestStateOf } from "./request-identity.js";

// Only what is used of each framework's types, so that none of them has to be installed.
export interface ResponseState {
  headersSent?: boolean;
  writableEnded?: boolean;
  setHeader?(name: string, value: string): unknown;
  destroy?(): unknown;
}

interface Response extends ResponseState {
  writeHead(status: number, headers: Record<string, string>): unknown;
  end(body: string): unknown;
}

/**
 * Returns "pass", a refusal to send, or "too late" if the application has responded meanwhile, as on its own timeout.
 */
type Admit<R> = (request: R, response: ResponseState | undefined) => Promise<"pass" | "too late" | Failure>;

export function createNodeGuard<R extends Request>(
  verifier: Verifier,
  options: GuardOptions<R> & SkipOption<R>,
): Admit<R> {
  const guard = createGuard(verifier, options);
  return async (request, response) => {
    const hadBegun = response?.headersSent;
    const state = requestStateOf(request);
    const refusal = await guard({
      request,
      subject: request,
      state,
      authorization: authorizationOf(request),
      peer: request.socket.remoteAddress,
      forwardedFor: request.headers["x-forwarded-for"],
    });
    // A second answer, ours or the handler's, would throw where nothing catches it.
    if (response?.writableEnded || (response?.headersSent && !hadBegun)) return "too late";
    if (!refusal) {
      if (state.limits && !hadBegun) {
        for (const [name, value] of Object.entries(limitHeaders(state.limits))) response?.setHeader?.(name, value);
      }
      return "pass";
    }
    if (!hadBegun) return refusal;
    // The application sent its headers before the check, so the only way to refuse is to cut the response off.
    response?.destroy?.();
    return "too late";
  };
}

/**
 * Middleware for node:http and Express. It calls `next` if the key is accepted, and otherwise responds with 401, 403,
 * 429 or 503. It does neither if your application has responded in the meantime.
 */
export function requireKey<R extends Request = Request>(
  verifier: Verifier,
  options: GuardOptions<R> & SkipOption<R> = {},
): (request: R, response: Response, next: () => void) => Promise<void> {
  const admit = createNodeGuard(verifier, options);
  return async (request, response, next) => {
    const outcome = await admit(request, response);
    if (outcome === "too late") return;
    if (outcome === "pass") return next();
    const { status, headers, body } = httpAnswer(outcome);
    response.writeHead(status, headers);
    response.end(body);
  };
}
