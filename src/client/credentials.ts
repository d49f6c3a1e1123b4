import type { IncomingHttpHeaders } from "node:http";
import { hasConflictingAuthorization } from "../keys/token.js";

/**
 * The parts of a node:http, node:http2, Express or Fastify request that are used, so that no framework has to be
 * installed.
 */
export interface Request {
  headers: IncomingHttpHeaders;
  socket: { remoteAddress?: string | undefined };
  rawHeaders?: readonly string[];
  raw?: { rawHeaders?: readonly string[] };
}

/** The Authorization header, or undefined if the request has two that differ. `headers` shows only the first. */
export function authorizationOf({ headers, rawHeaders, raw }: Request): string | undefined {
  return hasConflictingAuthorization(rawHeaders ?? raw?.rawHeaders ?? []) ? undefined : headers.authorization;
}
