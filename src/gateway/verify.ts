// The two routes onto VerifyKey. The key under test is the request's own.
import { Failure, invalid } from "../keys/failure.js";
import { isWellFormed, scopesProblem } from "../keys/scopes.js";
import { formatTime } from "../keys/time.js";
import { quote } from "../keys/token.js";
import type { Backend } from "../rpc/operation.js";
import { verifyKey } from "../rpc/verify.js";
import type { Grant } from "../verify/verifier.js";
import { remembering } from "../wire/remember.js";
import { addressOf, authorizationOf, type Request, type Response } from "../wire/request.js";
import { percentDecode } from "./decode.js";
import { sendFailure, sendJsonText } from "./respond.js";

export const FORWARD_AUTH = "/v1/forward_auth/";

// Keys share their lists of scopes and their metadata, so those are seldom encoded. The first three need no escaping.
const sharedJson = remembering((value: object) => JSON.stringify(value));

function identityJson({ key, leaseMs }: Grant): string {
  const expiry = key.expiresAt === null ? "null" : `"${formatTime(key.expiresAt)}"`;
  return (
    `{"key_id":"${key.id}","project_id":"${key.projectId}","key_prefix":"${key.keyPrefix}",` +
    `"name":${JSON.stringify(key.name)},"scopes":${sharedJson(key.scopes)},"metadata":${sharedJson(key.metadata)},` +
    `"expires_at":${expiry},"lease_ms":${leaseMs}}`
  );
}

function verify(
  backend: Backend,
  request: Request,
  requiredScopes: string[],
  refresh = false,
): Promise<Grant | Failure> {
  const authorization = authorizationOf(request) ?? "";
  const clientIp = addressOf(request, backend.trustedProxies);
  return verifyKey(backend.verifier, { key: "", authorization, requiredScopes, clientIp, refresh });
}

/** Calls malformed scopes by the name that the route gives them, not the RPC's. */
function renamed(failure: Failure, name: string, scopes: string[]): Failure {
  return failure.code === "invalid_argument" ? (scopesProblem(name, scopes) ?? failure) : failure;
}

export async function serveVerify(
  backend: Backend,
  query: string,
  request: Request,
  response: Response,
): Promise<void> {
  const parameters = query ? [...new URLSearchParams(query)] : [];
  const stray = parameters.find(([name]) => name !== "scope");
  const scopes = stray ? [] : parameters.map(([, scope]) => scope);
  // A request that is going to be refused for its query is authenticated first, but not counted.
  const verdict = await verify(backend, request, scopes, stray !== undefined);
  if (verdict instanceof Failure) return sendFailure(response, renamed(verdict, "scope", scopes));
  if (stray) return sendFailure(response, invalid(quote(stray[0]), "unknown query parameter; this route takes scope"));
  sendJsonText(response, 200, identityJson(verdict));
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
  if (verdict instanceof Failure) return sendFailure(response, renamed(verdict, "scopes", scopes));
  response.writeHead(200, {
    "x-strathon-project-id": verdict.key.projectId,
    "x-strathon-key-id": verdict.key.id,
    // An imported key may hold odd scopes or none. For an empty header, a proxy may keep the end user's own.
    "x-strathon-scopes": verdict.key.scopes.filter(isWellFormed).join(",") || "-",
    "cache-control": "no-store",
    "content-length": 0,
  });
  response.end();
}
