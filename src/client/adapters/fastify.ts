import { httpAnswer } from "../../keys/failure-responses.js";
import type { Request } from "../credentials.js";
import type { Verifier } from "../verifier.js";
import type { GuardOptions, SkipOption } from "./guard.js";
import { createNodeGuard, type ResponseState } from "./node-http.js";

// Only what is used of Fastify's type, so that Fastify does not have to be installed.
interface Reply {
  raw?: ResponseState;
  code(status: number): unknown;
  headers(headers: Record<string, string>): unknown;
  send(body: string): unknown;
}

/** A Fastify `onRequest` hook. It answers as `requireKey` does. */
export function fastifyRequireKey<R extends Request = Request>(
  verifier: Verifier,
  options: GuardOptions<R> & SkipOption<R> = {},
): (request: R, reply: Reply, done: () => void) => void {
  const admit = createNodeGuard(verifier, options);
  // With a callback, the route can run only if `done` is called.
  return (request, reply, done) =>
    void admit(request, reply.raw).then((outcome) => {
      if (outcome === "too late") return;
      if (outcome === "pass") return done();
      const { status, headers, body } = httpAnswer(outcome);
      reply.code(status);
      reply.headers(headers);
      reply.send(body);
    });
}
