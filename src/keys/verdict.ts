import { isIP } from "node:net";
import { inRanges } from "./address.js";
import { Failure, invalid, PROJECT_SUSPENDED, WRONG_ADDRESS } from "./failure.js";
import type { LiveKey } from "./key.js";
import { holds, type OwnScope, type ScopeHolder, scopesProblem } from "./scopes.js";

/**
 * Why a live key may not make this request, or undefined if it may. The address is checked before the scopes, so that a
 * caller at the wrong address learns nothing about them.
 */
export function refusalOf(key: LiveKey, scopes: readonly string[], address: string | undefined): Failure | undefined {
  if (key.projectSuspended) return PROJECT_SUSPENDED;
  if (address && !isIP(address)) return invalid("client_ip", "must be an IP address without a port");
  if (key.allowedIps.length > 0 && !inRanges(key.allowedIps, address)) return WRONG_ADDRESS;
  return scopeRefusalOf(key, scopes);
}

export function scopeRefusalOf(key: ScopeHolder, scopes: readonly string[]): Failure | undefined {
  const problem = scopesProblem("required_scopes", scopes);
  if (problem) return problem;
  const missing = scopes.find((scope) => !holds(key, scope));
  return missing === undefined ? undefined : new Failure("permission_denied", `missing required scope: ${missing}`);
}

export function assertHasScope(key: ScopeHolder, scope: OwnScope): void {
  const refusal = scopeRefusalOf(key, [scope]);
  if (refusal) throw refusal;
}
