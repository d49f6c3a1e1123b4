import type { MessageInitShape } from "@bufbuild/protobuf";
import { type ApiKeySchema, ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { assertMayGrant, scopesForNewKey, scopesGranted } from "../keys/escalation.js";
import { notFound } from "../keys/failure.js";
import { checkId } from "../keys/input.js";
import { type Key, newKey } from "../keys/key.js";
import { assertNotRevived, checkGrace, endingBy, successorOf } from "../keys/rotation.js";
import type { Micros } from "../keys/time.js";
import * as store from "../store/keys.js";
import { readLimitUses } from "../store/limits.js";
import type { Tx } from "../store/transaction.js";
import { changedSettings, newSettings } from "./key-settings.js";
import { toLimit, toLimitUse } from "./limits.js";
import { operation } from "./operation.js";
import { readPage } from "./paging.js";
import { checkExpiry, toTimestamp } from "./timestamps.js";

const rpc = ApiKeyService.method;
const NO_SUCH_KEY = notFound("API key");

function toApiKey(key: Key, lastUses?: Map<string, Micros>): MessageInitShape<typeof ApiKeySchema> {
  return {
    ...key,
    limits: key.limits.map(toLimit),
    rotatedFromId: key.rotatedFromId ?? undefined,
    createdAt: toTimestamp(key.createdAt),
    lastUsedAt: toTimestamp(lastUses?.get(key.id) ?? null),
    revokedAt: toTimestamp(key.revokedAt),
    expiresAt: toTimestamp(key.expiresAt),
    deprecatedAt: toTimestamp(key.deprecatedAt),
  };
}

async function lockKey(tx: Tx, projectId: string, id: string): Promise<Key> {
  const [key] = await store.lockKeys(tx, [checkId(id)], projectId);
  if (!key) throw NO_SUCH_KEY;
  return key;
}

export const createKey = operation(rpc.createKey, "api_keys:write", "add", (request, { write, defaultScopes }) =>
  write(async (tx, caller) => {
    const settings = newSettings(request, tx.now);
    const scopes = scopesForNewKey("scopes", request.scopes, caller, defaultScopes);
    const minted = newKey({ ...settings, scopes, projectId: caller.projectId, createdAt: tx.now });
    await store.insertKeys(tx, "create", [minted]);
    return { apiKey: toApiKey(minted.key), key: minted.secret };
  }),
);

export const listKeys = operation(rpc.listKeys, "api_keys:read", "none", async (request, { sql, usage, projectId }) => {
  const { rows, nextCursor } = await readPage(
    request,
    (page) => store.listKeys(sql, projectId, request.includeRevoked, page),
    (key) => key.createdAt,
  );
  const lastUses = await usage.lastUses(
    sql,
    rows.map(({ id }) => id),
  );
  return { apiKeys: rows.map((key) => toApiKey(key, lastUses)), nextCursor };
});

export const getKey = operation(rpc.getKey, "api_keys:read", "none", async ({ id }, { sql, usage, projectId }) => {
  const key = await store.getKey(sql, projectId, checkId(id));
  if (!key) throw NO_SUCH_KEY;
  const uses = await readLimitUses(sql, "key", key.id, key.limits);
  return { apiKey: toApiKey(key, await usage.lastUses(sql, [key.id])), limitsUsed: uses.map(toLimitUse) };
});

export const updateKey = operation(
  rpc.updateKey,
  "api_keys:write",
  "change",
  (request, { write, usage, defaultScopes }) =>
    write(async (tx, caller) => {
      const settings = changedSettings(request, tx.now);
      const before = await lockKey(tx, caller.projectId, request.id);
      const after = { ...before, ...settings };
      assertNotRevived(before, after, tx.now);
      assertMayGrant(caller, scopesGranted(before, after), defaultScopes);
      await store.changeKeys(tx, "update", [{ before, after }]);
      return { apiKey: toApiKey(after, await usage.lastUses(tx.sql, [after.id])) };
    }),
);

export const rotateKey = operation(rpc.rotateKey, "api_keys:write", "change", (request, { write, defaultScopes }) =>
  write(async (tx, caller) => {
    const grace = checkGrace(request.gracePeriodHours);
    const expiresAt = checkExpiry(request.expiresAt, tx.now);
    const before = await lockKey(tx, caller.projectId, request.id);
    if (before.deprecatedAt !== null) throw NO_SUCH_KEY;
    assertMayGrant(caller, before.scopes, defaultScopes);
    const minted = successorOf(before, tx.now, expiresAt);
    await store.changeKeys(tx, "rotate", [
      { before, after: { ...endingBy(before, tx.now + grace), deprecatedAt: tx.now } },
    ]);
    await store.insertKeys(tx, "create", [minted]);
    return { apiKey: toApiKey(minted.key), key: minted.secret };
  }),
);

export const revokeKey = operation(rpc.revokeKey, "api_keys:write", "change", ({ id }, { write }) =>
  write(async (tx, caller) => {
    await store.changeKeys(tx, "revoke", [store.revocation(await lockKey(tx, caller.projectId, id), tx.now)]);
    return {};
  }),
);
