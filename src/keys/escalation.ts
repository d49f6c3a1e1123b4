import { DEV_KEY_ID } from "./dev-key.js";
import { Failure } from "./failure.js";
import { checkScopes } from "./input.js";
import type { KeySettings, LiveKey } from "./key.js";
import { isLoosened } from "./limits.js";
import { holds } from "./scopes.js";

/** A caller may hand out the default scopes and the scopes it holds, nothing more. */
export function assertMayGrant(caller: LiveKey, scopes: string[], defaults: string[]): void {
  const beyond = scopes.find((scope) => !defaults.includes(scope) && !holds(caller, scope));
  if (beyond !== undefined) {
    throw new Failure("permission_denied", `cannot grant a scope that the calling key does not hold: ${beyond}`);
  }
}

/** None requested means the defaults. The dev key's successor gets enough more to revoke it and carry on. */
export function scopesForNewKey(field: string, requested: string[], caller: LiveKey, defaults: string[]): string[] {
  const implied = caller.id === DEV_KEY_ID ? [...defaults, "api_keys:read", "api_keys:write"] : defaults;
  const scopes = checkScopes(field, requested.length > 0 ? requested : implied);
  assertMayGrant(caller, scopes, defaults);
  return scopes;
}

/** The scopes that an update hands out: the added ones, or all if the key will work when, where or more than it did. */
export function scopesGranted(before: KeySettings, after: KeySettings): string[] {
  const enabled = before.disabled && !after.disabled;
  const prolonged = before.expiresAt !== null && (after.expiresAt === null || after.expiresAt > before.expiresAt);
  const widened =
    before.allowedIps.length > 0 &&
    (after.allowedIps.length === 0 || after.allowedIps.some((entry) => !before.allowedIps.includes(entry)));
  if (enabled || prolonged || widened || isLoosened(before.limits, after.limits)) return after.scopes;
  return after.scopes.filter((s) => !before.scopes.includes(s));
}
