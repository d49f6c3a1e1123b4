import { type Failure, invalid } from "./failure.js";
import { DEFAULT_PROJECT_ID } from "./project.js";
import { quote } from "./token.js";

const MAX_SCOPES = 100;
/** All of a key's scopes go into one header, which has to fit a proxy's buffer. */
const MAX_SCOPE_LENGTH = 128;
const SCOPE = /^(?:\*|[a-z0-9_.-]+:[a-z0-9_.-]+)$/;
const OWN_RESOURCE = /^(?:api_keys|audit|projects):/;
const OWN_SCOPES = [
  "api_keys:read",
  "api_keys:write",
  "audit:read",
  "audit:write",
  "audit:admin",
  "projects:manage",
  "projects:admin",
] as const;

export type OwnScope = (typeof OWN_SCOPES)[number];

export interface ScopeHolder {
  projectId: string;
  scopes: readonly string[];
}

/**
 * Whether the key has the scope. The two scopes that reach other projects work only for keys of the default project.
 */
export function holds({ projectId, scopes }: ScopeHolder, scope: string): boolean {
  const isOverAllProjects = scope === "projects:manage" || scope === "projects:admin";
  if (isOverAllProjects && projectId !== DEFAULT_PROJECT_ID) return false;
  return scopes.includes(scope) || scopes.includes("*");
}

export function isWellFormed(scope: string): boolean {
  return SCOPE.test(scope);
}

/** What is wrong with a list of scopes, if anything. */
export function scopesProblem(field: string, scopes: readonly string[]): Failure | undefined {
  if (scopes.length > MAX_SCOPES) return invalid(field, `at most ${MAX_SCOPES} scopes`);
  for (const scope of scopes) {
    if (scope.length > MAX_SCOPE_LENGTH) return invalid(field, `each is at most ${MAX_SCOPE_LENGTH} characters`);
    if (!isWellFormed(scope)) {
      return invalid(field, `${quote(scope)} is not "*" or "resource:action" in a-z, 0-9, "_", "-" and "."`);
    }
    if (OWN_RESOURCE.test(scope) && !OWN_SCOPES.some((own) => own === scope)) {
      return invalid(field, `${quote(scope)} does not exist; this service's scopes are ${OWN_SCOPES.join(", ")}`);
    }
  }
  return undefined;
}
