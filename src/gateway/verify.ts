// The two HTTP routes that call VerifyKey. Both verify the key that the request itself carries.

import { Failure, invalid } from "../keys/failure.js";
import { FAILURE_RESPONSES, jsonHeaders, RETRY_INFO } from "../keys/failure-responses.js";
import { percentDecode } from "../keys/input.js";
import { type LimitState, limitHeaders } from "../keys/limit-state.js";
import { isWellFormed, scopesProblem } from "../keys/scopes.js";
import { formatTime } from "../keys/time.js";
import { quote } from "../keys/token.js";
import type { Backend } from "../rpc/backend.js";
import { verifyKey } from "../rpc/verify.js";
import type { Grant } from "../verify/verifier.js";
import { grpcErrorHeaders } from "../wire/direct.js";
import { memoize } from "../wire/memoize.js";
import { addressOf, authorizationOf, type Request, type Response } from "../wire/request.js";
import { sendFailure, sendJsonText } from "./respond.js";

export const FORWARD_AUTH = "/v1/forward_auth/";

// Keys share their lists of scopes and their metadata, so those are seldom encoded. The first three need no escaping.
const sharedJson = memoize((value: object) => JSON.stringify(value));
// This has a separate cache, so that many projects' metadata cannot evict the shared values.
const projectJson = memoize((value: object) => JSON.stringify(value));

function stateJson({ amount, per, project, remaining, windowSeconds, resetSeconds }: LimitState): string {
  return (
    `{"amount":${amount},"per":"${per}","project":${project},"remaining":${remaining},` +
    `"window_seconds":${windowSeconds ?? null},"reset_seconds":${resetSeconds ?? null}}`
  );
}

function identityJson({ key, leaseMs, limits }: Grant): string {
  const expiry = key.expiresAt === null ? "null" : `"${formatTime(key.expiresAt)}"`;
  return (
    `{"key_id":"${key.id}","project_id":"${key.projectId}","key_prefix":"${key.keyPrefix}",` +
    `"name":${JSON.stringify(key.name)},"scopes":${sharedJson(key.scopes)},"metadata":${sharedJson(key.metadata)},` +
    `"expires_at":${expiry},"lease_ms":${leaseMs}${limits ? `,"limits":[${limits.map(stateJson).join()}]` : ""},` +
    `"project_slug":${JSON.stringify(key.projectSlug)},"project_metadata":${projectJson(key.projectMetadata)}}`
  );
}

function verify(
  backend: Backend,
  request: Request,
  requiredScopes: string[],
  cost = 1,
  refresh = false,
): Promise<Grant | Failure> {
  const authorization = authorizationOf(request) ?? "";
  const clientIp = addressOf(request, backend.trustedProxies);
  return verifyKey(backend.verifier, { key: "", authorization, requiredScopes, clientIp, cost, refresh });
}

/** In an error about malformed scopes, replaces the RPC's field name with the name that the route uses. */
function withScopeFieldName(failure: Failure, name: string, scopes: string[]): Failure {
  return failure.code === "invalid_argument" ? (scopesProblem(name, scopes) ?? failure) : failure;
}

/** A cost that is not a whole number is left for the verifier to refuse, after it has authenticated the caller. */
function readQuery(query: string): { scopes: string[]; cost: number; problem: Failure | undefined } {
  const scopes: string[] = [];
  let cost: number | undefined;
  let problem: Failure | undefined;
  for (const [name, value] of query ? new URLSearchParams(query) : []) {
    if (name === "scope") scopes.push(value);
    else if (name !== "cost") problem ??= invalid(quote(name), "unknown query parameter; this route takes scope, cost");
    else if (cost !== undefined) problem ??= invalid(name, "given more than once");
    else cost = /^\d+$/.test(value) ? Number(value) : Number.NaN;
  }
  return { scopes: problem ? [] : scopes, cost: cost ?? 1, problem };
}

export async function serveVerify(
  backend: Backend,
  query: string,
  request: Request,
  response: Response,
): Promise<void> {
  const { scopes, cost, problem } = readQuery(query);
  // A request that is going to be refused for its query is authenticated first, but neither counts nor spends.
  const verdict = await verify(backend, request, scopes, cost, problem !== undefined);
  if (verdict instanceof Failure) return sendFailure(response, withScopeFieldName(verdict, "scope", scopes));
  if (problem) return sendFailure(response, problem);
  sendJsonText(response, 200, identityJson(verdict), limitHeaders(verdict.limits, jsonHeaders()));
}

/** A proxy passes a refusal on to the end user. If the user made a gRPC call, the refusal carries a gRPC status too. */
function refuseForProxy(failure: Failure, request: Request, response: Response): void {
  const type = request.headers["x-forwarded-content-type"] ?? request.headers["content-type"];
  if (!/^application\/grpc(?:\+|$)/i.test(String(type))) {
    sendFailure(response, failure);
    return;
  }
  const headers = grpcErrorHeaders(failure);
  // nginx cannot read a header that has a dot in its name.
  if (headers[RETRY_INFO]) headers["strathon-retry-info"] = headers[RETRY_INFO];
  response.writeHead(FAILURE_RESPONSES[failure.code].status, { ...headers, "content-length": 0 }).end();
}

/** `path` is raw. What follows the scopes is the end user's own path, which Envoy appends, and is never read. */
export async function serveForwardAuth(
  backend: Backend,
  path: string,
  request: Request,
  response: Response,
): Promise<void> {
  const [segment = ""] = path.slice(FORWARD_AUTH.length).split("/", 1);
  const scopes = segment === "-" ? [] : percentDecode(segment).split(",");
  const verdict = await verify(backend, request, scopes);
  if (verdict instanceof Failure)
    return refuseForProxy(withScopeFieldName(verdict, "scopes", scopes), request, response);
  const headers = {
    "x-strathon-project-id": verdict.key.projectId,
    // Only an imported slug can need escaping.
    "x-strathon-project-slug": encodeURIComponent(verdict.key.projectSlug) || "-",
    "x-strathon-key-id": verdict.key.id,
    // An imported key may hold odd scopes or none. For an empty header, a proxy may keep the end user's own.
    "x-strathon-scopes": verdict.key.scopes.filter(isWellFormed).join(",") || "-",
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    "content-length": "0",
  };
  response.writeHead(200, limitHeaders(verdict.limits, headers)).end();
}
