import type { IncomingHttpHeaders } from "node:http";
import { httpAnswer } from "../keys/answers.js";
import { Failure } from "../keys/failure.js";
import { createGuard, type GuardOptions } from "./guard.js";
import type { Identity } from "./identity.js";
import type { Verifier } from "./verifier.js";

// Only what is used of each framework's types, so that none of them has to be installed.
interface Request {
  headers: IncomingHttpHeaders;
  socket: { remoteAddress?: string | undefined };
}

interface Response {
  writeHead(status: number, headers: Record<string, string>): unknown;
  end(body: string): unknown;
}

interface Reply {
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
    const verdict = await guard(headers.authorization, socket.remoteAddress, headers["x-forwarded-for"]);
    if (verdict instanceof Failure) return verdict;
    identities.set(request, verdict);
    return undefined;
  };
}

/** Middleware for node:http and Express. It either calls `next` or answers 401, 403 or 503 itself. */
export function requireKey(
  verifier: Verifier,
  options: GuardOptions = {},
): (request: Request, response: Response, next: () => void) => Promise<void> {
  const admit = admitter(verifier, options);
  return async (request, response, next) => {
    const refusal = await admit(request);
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
      if (!refusal) return done();
      const { status, headers, body } = httpAnswer(refusal);
      reply.code(status);
      reply.headers(headers);
      reply.send(body);
    });
}
