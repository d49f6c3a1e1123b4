// The RPCs that read keys.
import { ApiKeyService, type ListKeysRequest } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { etagOf } from "../keys/etag.js";
import { Failure, invalid } from "../keys/failure.js";
import { checkId, checkSearch } from "../keys/input.js";
import { keyState } from "../keys/key.js";
import { holds } from "../keys/scopes.js";
import { digestOf, matchDigest } from "../keys/secret.js";
import { keyFromToken, prefixOf } from "../keys/token.js";
import * as store from "../store/find-keys.js";
import { getKey as readKey } from "../store/keys.js";
import { readLimitUses } from "../store/limits/uses.js";
import { withSlowQueryRetry } from "../store/reader.js";
import { actingProjectId, assertAdmin } from "./acting-project.js";
import { NO_SUCH_KEY, toApiKey } from "./api-key.js";
import { toLimitUse } from "./limits.js";
import { operation } from "./operation.js";
import { MAX_PAGE, readPage } from "./paging.js";
import type { Session } from "./session.js";
import { checkTimestamp } from "./timestamps.js";

const rpc = ApiKeyService.method;

/** The project whose keys to list, or undefined for all projects. */
async function projectToList(request: ListKeysRequest, session: Session): Promise<string | undefined> {
  const { query, key, call } = session;
  if (request.allProjects) {
    assertAdmin(key);
    if (!request.createdBy) throw invalid("all_projects", "needs created_by");
    if (request.projectId || call.project)
      throw invalid("all_projects", "cannot be used in a request that names one project");
    return undefined;
  }
  if (!request.projectId) return session.projectId;
  const projectId = await actingProjectId(query, key, "project_id", request.projectId);
  if (call.project && projectId !== session.projectId) throw invalid("project_id", "differs from Strathon-Project");
  return projectId;
}

function checkCreatorIds(text: string): string[] {
  const ids = text ? text.split(",") : [];
  if (ids.length > MAX_PAGE) throw invalid("created_by", `at most ${MAX_PAGE} ids`);
  return ids.map((id) => checkId(id, "created_by"));
}

export const listKeys = operation(rpc.listKeys, "api_keys:read", "none", async (request, session) => {
  const filter = {
    projectId: await projectToList(request, session),
    includeRevoked: request.includeRevoked,
    search: checkSearch(request.search),
    expiresBefore: checkTimestamp("expires_before", request.expiresBefore),
    unusedSince: checkTimestamp("unused_since", request.unusedSince),
    refusedSince: checkTimestamp("refused_since", request.refusedSince),
    createdBy: checkCreatorIds(request.createdBy),
    expiresAfter: checkTimestamp("expires_after", request.expiresAfter),
    rotated: request.rotated,
    nearLimit: request.nearLimit,
  };
  const { rows, nextCursor } = await readPage(
    request,
    (page) => withSlowQueryRetry(session, (sql) => store.listKeys(sql, filter, page)),
    (key) => key.createdAt,
  );
  const ids = rows.map(({ id }) => id);
  const lastUses = await session.query((sql) => session.usage.lastUses(sql, ids));
  const since = filter.unusedSince;
  const found = rows.filter(({ id }) => since === undefined || (lastUses.get(id) ?? since) <= since);
  return { apiKeys: found.map((key) => toApiKey(key, lastUses)), nextCursor };
});

export const getKey = operation(rpc.getKey, "api_keys:read", "none", async ({ id }, { query, usage, projectId }) => {
  const key = await query((sql) => readKey(sql, projectId, checkId(id)));
  if (!key) throw NO_SUCH_KEY;
  const uses = await query((sql) => readLimitUses(sql, "key", key.id, key.limits));
  return {
    apiKey: toApiKey(key, await query((sql) => usage.lastUses(sql, [key.id]))),
    limitsUsed: uses.map(toLimitUse),
    etag: etagOf(keyState(key)),
  };
});

export const identifyKey = operation(rpc.identifyKey, "api_keys:read", "none", async (request, session) => {
  const { query, usage, call } = session;
  if (request.key.trim() === "") throw invalid("key", "must not be empty");
  const secret = keyFromToken(request.key);
  if (secret instanceof Failure) throw NO_SUCH_KEY;
  const looksEverywhere = call.project === undefined && holds(session.key, "projects:admin");
  const candidates = await query((sql) => store.digestsByPrefix(sql, prefixOf(secret)));
  const visible = candidates.filter(({ projectId }) => looksEverywhere || projectId === session.projectId);
  const match = matchDigest(digestOf(secret), visible);
  const key = match && (await query((sql) => readKey(sql, match.projectId, match.id)));
  if (!key) throw NO_SUCH_KEY;
  // A deleted project's keys stop working at once, but are marked as revoked later, in the background.
  const revokedAt = key.revokedAt ?? match.projectDeletedAt;
  return { apiKey: toApiKey({ ...key, revokedAt }, await query((sql) => usage.lastUses(sql, [key.id]))) };
});
