import { httpAnswer } from "../keys/answers.js";
import { Failure } from "../keys/failure.js";
import { authorizationOf, type Request } from "./credentials.js";
import { createGuard, type GuardOptions } from "./guard.js";
import type { Identity } from "./identity.js";
import type { Verifier } from "./verifier.js";

// Only what is used of each framework's types, so that none of them has to be installed.
interface Progress {
  headersSent?: boolean;
  writableEnded?: boolean;
  destroy?(): unknown;
}

interface Response extends Progress {
  writeHead(status: number, headers: Record<string, string>): unknown;
  end(body: string): unknown;
}

interface Reply {
  raw?: Progress;
  code(status: number): unknown;
  headers(headers: Record<string, string>): unknown;
  send(body: string): unknown;
}

const identities = new WeakMap<object, Identity>();

/** The identity behind a request that the middleware let through. Throws for any other request. */
export function identityOf(request: object): Identity {
  const identity = identities.get(request);
  if (!identity) throw new Error("this request did not pass through requireKey or fastifyRequireKey");
  return identity;
}

function admitter(verifier: Verifier, options: GuardOptions): (request: Request) => Promise<Failure | undefined> {
  const guard = createGuard(verifier, options);
  return async (request) => {
    const { headers, socket } = request;
    const verdict = await guard(authorizationOf(request), socket.remoteAddress, headers["x-forwarded-for"]);
    if (verdict instanceof Failure) return verdict;
    identities.set(request, verdict);
    return undefined;
  };
}

/**
 * The host may answer while the key is being checked, as on a deadline of its own. A second answer, ours or its
 * handler's, would throw where nothing catches it. A response that has only begun is cut off if the key is refused.
 */
function isTooLate(response: Progress | undefined, refusal: Failure | undefined): boolean {
  if (response?.writableEnded) return true;
  if (!refusal || !response?.headersSent) return false;
  response.destroy?.();
  return true;
}

/** Middleware for node:http and Express. It calls `next` or answers 401, 403 or 503, unless the host has answered. */
export function requireKey(
  verifier: Verifier,
  options: GuardOptions = {},
): (request: Request, response: Response, next: () => void) => Promise<void> {
  const admit = admitter(verifier, options);
  return async (request, response, next) => {
    const refusal = await admit(request);
    if (isTooLate(response, refusal)) return;
    if (!refusal) return next();
    const { status, headers, body } = httpAnswer(refusal);
    response.writeHead(status, headers);
    response.end(body);
  };
}

/** The same, as a Fastify `onRequest` hook. */
export function fastifyRequireKey(
  verifier: Verifier,
  options: GuardOptions = {},
): (request: Request, reply: Reply, done: () => void) => void {
  const admit = admitter(verifier, options);
  // With a callback, the route can run only if `done` is called.
  return (request, reply, done) =>
    void admit(request).then((refusal) => {
      if (isTooLate(reply.raw, refusal)) return;
      if (!refusal) return done();
      const { status, headers, body } = httpAnswer(refusal);
      reply.code(status);
      reply.headers(headers);
      reply.send(body);
    });
}
