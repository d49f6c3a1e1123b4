// The RPCs that write keys.
import { randomUUID } from "node:crypto";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { assertMayGrant, scopesForNewKey, scopesGranted } from "../keys/escalation.js";
import { assertEtagMatches } from "../keys/etag.js";
import { Failure, IDEMPOTENCY_KEY_REUSED } from "../keys/failure.js";
import { checkIdempotencyKey } from "../keys/input.js";
import { type KeyCreation, keyState, newKey } from "../keys/key.js";
import { changeLimits, isRescheduled } from "../keys/limits.js";
import { assertNotRevived, checkGrace, successorOf, withExpiryAtMost } from "../keys/rotation.js";
import { claimIdempotencyKey } from "../store/idempotency.js";
import * as store from "../store/keys.js";
import { scopesOfPredecessors } from "../store/limits/adjust.js";
import type { Tx } from "../store/transaction.js";
import { lockKey, NO_SUCH_KEY, toApiKey } from "./api-key.js";
import { changedSettings, newSettings } from "./key-settings.js";
import { operation } from "./operation.js";
import type { Session } from "./session.js";
import { checkExpiry } from "./timestamps.js";

const rpc = ApiKeyService.method;

/**
 * Chooses the new key's id, and refuses an Idempotency-Key that was already used. Call this before the other checks.
 * They may fail on a repeat, because of the first call or the time that has passed, and that would hide its success.
 */
async function beginKeyCreation(tx: Tx, { call: { idempotencyKey }, key, projectId }: Session): Promise<KeyCreation> {
  const creation = { id: randomUUID(), createdAt: tx.now, createdBy: key.id };
  if (idempotencyKey === undefined) return creation;
  const { keyId: id, request } = await claimIdempotencyKey(
    tx,
    projectId,
    checkIdempotencyKey(idempotencyKey),
    creation.id,
  );
  if (id === creation.id) return creation;
  if (request !== null) throw IDEMPOTENCY_KEY_REUSED;
  throw new Failure("already_exists", `Idempotency-Key: already made key ${id}, whose secret cannot be shown again`);
}

export const createKey = operation(rpc.createKey, "api_keys:write", "add keys", (request, session) =>
  session.write(async (tx, caller) => {
    const creation = await beginKeyCreation(tx, session);
    const settings = newSettings(request, tx.now);
    const scopes = scopesForNewKey("scopes", request.scopes, caller, session.defaultScopes);
    const created = newKey({ ...settings, ...creation, scopes, projectId: session.projectId });
    await store.insertKeys(tx, "create", [created]);
    return { apiKey: toApiKey(created.key), key: created.secret };
  }),
);

export const updateKey = operation(rpc.updateKey, "api_keys:write", "change keys", (request, session) =>
  session.write(async (tx, caller) => {
    const settings = changedSettings(request, tx.now);
    const before = await lockKey(tx, session.projectId, request.id);
    assertEtagMatches(session.call.ifMatch, keyState(before));
    const after = { ...before, ...settings, limits: changeLimits(before.limits, settings.limits) };
    // A rotated key shares its counters with a successor, which may have more scopes.
    const reschedules = after.limits.some((limit) => isRescheduled(before.limits, limit));
    if (reschedules && before.deprecatedAt !== null) throw NO_SUCH_KEY;
    assertNotRevived(before, after, tx.now);
    const alsoGranted = reschedules ? await scopesOfPredecessors(tx, before.id) : [];
    assertMayGrant(caller, [...scopesGranted(before, after), ...alsoGranted], session.defaultScopes);
    await store.changeKeys(tx, "update", [{ before, after }]);
    return { apiKey: toApiKey(after, await session.usage.lastUses(tx.sql, [after.id])) };
  }),
);

export const rotateKey = operation(rpc.rotateKey, "api_keys:write", "change keys", (request, session) =>
  session.write(async (tx, caller) => {
    const creation = await beginKeyCreation(tx, session);
    const grace = checkGrace(request.gracePeriodHours);
    const expiresAt = checkExpiry(request.expiresAt, tx.now);
    const before = await lockKey(tx, session.projectId, request.id);
    if (before.deprecatedAt !== null) throw NO_SUCH_KEY;
    assertMayGrant(caller, before.scopes, session.defaultScopes);
    const created = successorOf(before, creation, expiresAt);
    await store.changeKeys(tx, "rotate", [
      { before, after: { ...withExpiryAtMost(before, tx.now + grace), deprecatedAt: tx.now } },
    ]);
    await store.insertKeys(tx, "create", [created]);
    return { apiKey: toApiKey(created.key), key: created.secret };
  }),
);

export const revokeKey = operation(rpc.revokeKey, "api_keys:write", "change keys", ({ id }, { write, projectId }) =>
  write(
    async (tx) => {
      await store.changeKeys(tx, "revoke", [store.revocation(await lockKey(tx, projectId, id), tx.now)]);
      return {};
    },
    { revokes: id },
  ),
);
