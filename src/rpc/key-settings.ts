// Validates the fields of a CreateKey or UpdateKey request, and turns them into a key's settings.
import type { CreateKeyRequest, UpdateKeyRequest } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { invalid } from "../keys/failure.js";
import { checkAllowedIps, checkMetadata, checkName, checkScopes } from "../keys/input.js";
import type { KeySettings } from "../keys/key.js";
import { changeLimits, checkLimits, type LimitChange } from "../keys/limits.js";
import type { Micros } from "../keys/time.js";
import { quote } from "../keys/token.js";
import { checkExpiry } from "./timestamps.js";

const CHANGEABLE = "name, scopes, expires_at, allowed_ips, metadata, limits or disabled";

type KeyChanges = Partial<Omit<KeySettings, "limits"> & { limits: LimitChange[] }>;

/** Leaves out the scopes, because they depend on the caller. */
export function newSettings(request: CreateKeyRequest, now: Micros): Omit<KeySettings, "scopes" | "disabled"> {
  return {
    name: checkName(request.name),
    expiresAt: checkExpiry(request.expiresAt, now),
    allowedIps: checkAllowedIps(request.allowedIps),
    metadata: checkMetadata(request.metadata),
    limits: changeLimits([], checkLimits(request.limits)),
  };
}

export function changedSettings(request: UpdateKeyRequest, now: Micros): KeyChanges {
  const paths = new Set(request.updateMask?.paths);
  if (paths.size === 0) throw invalid("nothing to change", `name at least one of ${CHANGEABLE}`);
  const settings: KeyChanges = {};
  for (const path of paths) {
    if (path === "name") settings.name = checkName(request.name);
    else if (path === "scopes") settings.scopes = checkScopes("scopes", request.scopes);
    else if (path === "expires_at") settings.expiresAt = checkExpiry(request.expiresAt, now);
    else if (path === "allowed_ips") settings.allowedIps = checkAllowedIps(request.allowedIps);
    else if (path === "metadata") settings.metadata = checkMetadata(request.metadata);
    else if (path === "limits") settings.limits = checkLimits(request.limits);
    else if (path === "disabled") settings.disabled = request.disabled;
    else throw invalid("update_mask", `${quote(path)} is not ${CHANGEABLE}`);
  }
  return settings;
}
