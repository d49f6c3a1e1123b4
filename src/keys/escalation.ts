// The rules that stop a caller from creating a key, or changing one, so that it has more rights than the caller.
import { DEV_KEY_ID } from "./dev-key.js";
import { Failure } from "./failure.js";
import { checkScopes } from "./input.js";
import type { KeySettings, LiveKey } from "./key.js";
import { isLoosened } from "./limits.js";
import { holds } from "./scopes.js";

/** A caller may grant only the default scopes and the scopes that it holds itself. */
export function assertMayGrant(caller: LiveKey, scopes: string[], defaults: string[]): void {
  const beyond = scopes.find((scope) => !defaults.includes(scope) && !holds(caller, scope));
  if (beyond !== undefined) {
    throw new Failure("permission_denied", `cannot grant a scope that the calling key does not hold: ${beyond}`);
  }
}

/**
 * A request with no scopes gets the defaults. If the caller is the dev key, it also gets the scopes to manage keys, so
 * that the new key can revoke the dev key and take its place.
 */
export function scopesForNewKey(field: string, requested: string[], caller: LiveKey, defaults: string[]): string[] {
  const implied = caller.id === DEV_KEY_ID ? [...defaults, "api_keys:read", "api_keys:write"] : defaults;
  const scopes = checkScopes(field, requested.length > 0 ? requested : implied);
  assertMayGrant(caller, scopes, defaults);
  return scopes;
}

/**
 * The scopes that an update grants. Normally these are the added scopes. If the update enables the key, extends its
 * expiry, widens its allowed addresses or loosens a limit, it counts as granting all of the key's scopes.
 */
export function scopesGranted(before: KeySettings, after: KeySettings): string[] {
  const enabled = before.disabled && !after.disabled;
  const prolonged = before.expiresAt !== null && (after.expiresAt === null || after.expiresAt > before.expiresAt);
  const widened =
    before.allowedIps.length > 0 &&
    (after.allowedIps.length === 0 || after.allowedIps.some((entry) => !before.allowedIps.includes(entry)));
  if (enabled || prolonged || widened || isLoosened(before.limits, after.limits)) return after.scopes;
  return after.scopes.filter((s) => !before.scopes.includes(s));
}
