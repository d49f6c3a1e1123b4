// `strathon-auth/testing`: for testing a receiver with no service.
import { Failure, INVALID_KEY } from "../keys/failure.js";
import { amountProblem } from "../keys/limits.js";
import { DEFAULT_PROJECT_ID } from "../keys/project.js";
import { keyFromHeader, keyFromToken, prefixOf } from "../keys/token.js";
import { scopeRefusalOf } from "../keys/verdict.js";
import { requestStateOf } from "./adapters/request-identity.js";
import type { Identity } from "./identity.js";
import { rejectUnknownOptions } from "./options.js";
import type { Verifier } from "./verifier.js";

/** Builds a complete identity from the fields that a test cares about. By default it has no scopes. */
export function fakeIdentity({
  keyId = "test-key",
  projectId = DEFAULT_PROJECT_ID,
  projectSlug = "default",
  projectMetadata = {},
  keyPrefix = "stra_test_ke",
  name = "test",
  scopes = [],
  metadata = {},
  expiresAt,
  limits,
  ...unknown
}: Partial<Identity> = {}): Identity {
  rejectUnknownOptions(
    unknown,
    "keyId, projectId, projectSlug, projectMetadata, keyPrefix, name, scopes, metadata, expiresAt, limits",
  );
  const identity = { keyId, projectId, projectSlug, projectMetadata, keyPrefix, name, scopes, metadata, expiresAt };
  return Object.freeze(limits ? { ...identity, limits } : identity);
}

/**
 * Creates a verifier that knows only these keys. It checks the header and the scopes, and validates the cost, as the
 * real one does. It checks no address, expiry or limit. Map a key to a `Failure` to have it refused with that failure.
 */
export function createFakeVerifier(keys: Readonly<Record<string, Partial<Identity> | Failure>>): Verifier {
  const known = new Map<string, Identity | Failure>();
  for (const [key, given] of Object.entries(keys)) {
    if (keyFromToken(key) !== key) throw new TypeError("a fake key must look like a key, such as stra_test_key_0001");
    known.set(key, given instanceof Failure ? given : fakeIdentity({ keyPrefix: prefixOf(key), ...given }));
  }
  return {
    async verify(authorization, { scopes = [], clientIp: _, cost = 1, refresh: _refresh, ...unknown } = {}) {
      rejectUnknownOptions(unknown, "scopes, clientIp, cost, refresh");
      const key = keyFromHeader(authorization);
      if (key instanceof Failure) throw key;
      const found = amountProblem("cost", cost) ?? known.get(key) ?? INVALID_KEY;
      if (found instanceof Failure) throw found;
      const refusal = scopeRefusalOf(found, scopes);
      if (refusal) throw refusal;
      return found;
    },
    async close() {},
  };
}

/**
 * Makes `identityOf(request)` return this identity, so that a test can call a handler directly. A guard still requires
 * a key.
 */
export function withIdentity<Request extends object>(request: Request, identity?: Partial<Identity>): Request {
  requestStateOf(request).identity = fakeIdentity(identity);
  return request;
}
