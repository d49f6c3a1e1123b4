// The RPCs that manage audit streams.
import { randomBytes, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { AuditService, type AuditStreamSchema } from "../../gen/strathon/auth/v1/audit_pb.js";
import { checkWebhookUrl, hostRefusalOf } from "../audit/streams/hosts.js";
import { ATTEMPT_BEGINS_WITHIN_MS } from "../audit/streams/turn.js";
import { formatSecret } from "../audit/streams/webhook.js";
import { Failure, invalid, notFound } from "../keys/failure.js";
import { checkId, checkName } from "../keys/input.js";
import type { LiveKey } from "../keys/key.js";
import { DEFAULT_PROJECT_ID } from "../keys/project.js";
import { holds } from "../keys/scopes.js";
import { quote } from "../keys/token.js";
import { assertHasScope } from "../keys/verdict.js";
import { countEventsBehind } from "../store/audit/stream-cursor.js";
import * as store from "../store/audit/streams.js";
import { type Reader, withSlowQueryRetry } from "../store/reader.js";
import type { Tx } from "../store/transaction.js";
import { assertAdmin } from "./acting-project.js";
import { auditRead } from "./audit-read.js";
import { operation } from "./operation.js";
import { toTimestamp } from "./timestamps.js";

const rpc = AuditService.method;
const MAX_STREAMS = 10;
const SECRET_BYTES = 32;
const CATEGORIES = ["api_key", "project", "audit_stream"];

type AuditStream = MessageInitShape<typeof AuditStreamSchema>;

function toStream(stream: store.StreamSettings & Partial<store.Stream>, eventsBehind: number): AuditStream {
  return {
    id: stream.id,
    projectId: stream.projectId,
    name: stream.name,
    url: stream.url,
    categories: stream.categories,
    allProjects: stream.allProjects,
    enabled: stream.pausedAt === null,
    pausedAt: toTimestamp(stream.pausedAt),
    pauseReason: stream.pauseReason ?? undefined,
    createdAt: toTimestamp(stream.createdAt),
    createdBy: stream.createdBy,
    eventsBehind: BigInt(eventsBehind),
    lastError: stream.lastError ?? undefined,
    lastErrorAt: toTimestamp(stream.lastErrorAt ?? null),
    lastDeliveredAt: toTimestamp(stream.lastDeliveredAt ?? null),
  };
}

async function describeStream(reader: Reader, stream: store.Stream): Promise<AuditStream> {
  return toStream(stream, await withSlowQueryRetry(reader, (sql) => countEventsBehind(sql, stream)));
}

function checkCategories(categories: string[]): string[] {
  const unknown = categories.find((category) => !CATEGORIES.includes(category));
  if (unknown !== undefined) throw invalid("categories", `${quote(unknown)} is not one of ${CATEGORIES.join(", ")}`);
  return [...new Set(categories)];
}

/** Creating or resuming a stream needs `audit:read`, because whoever controls its URL can read the events there. */
function assertMayRead(caller: LiveKey): void {
  assertHasScope(caller, "audit:read");
}

async function lockStream(tx: Tx, caller: LiveKey, projectId: string, id: string): Promise<store.Stream> {
  const stream = await store.lockStream(tx, projectId, checkId(id));
  if (!stream) throw notFound("audit stream");
  if (stream.allProjects) assertAdmin(caller);
  return stream;
}

/** Call this after pausing or deleting a stream. Once it resolves, no new delivery can begin. */
async function waitOutDelivery({ isClaimed }: store.Stream): Promise<void> {
  if (isClaimed) await sleep(ATTEMPT_BEGINS_WITHIN_MS);
}

export const createAuditStream = operation(rpc.createAuditStream, "audit:write", "change streams", (request, session) =>
  session.write(async (tx, caller) => {
    const { projectId, webhookHosts } = session;
    const { url, allProjects } = request;
    assertMayRead(caller);
    if (allProjects) assertAdmin(caller);
    if (allProjects && projectId !== DEFAULT_PROJECT_ID) {
      throw invalid("all_projects", "a stream for all projects can be created only in the default project");
    }
    const settings = {
      name: checkName(request.name),
      url,
      categories: checkCategories(request.categories),
      allProjects,
    };
    const pauseReason = hostRefusalOf(webhookHosts, checkWebhookUrl(url)) ?? null;
    if ((await store.lockAndCountStreams(tx, projectId)) >= MAX_STREAMS) {
      throw new Failure("failed_precondition", `a project has at most ${MAX_STREAMS} streams; delete one first`);
    }
    const creation = { id: randomUUID(), projectId, createdAt: tx.now, createdBy: caller.id };
    const stream = { ...creation, ...settings, pauseReason, pausedAt: pauseReason === null ? null : tx.now };
    const secret = randomBytes(SECRET_BYTES);
    await store.insertStream(tx, stream, secret);
    return { stream: toStream(stream, 0), secret: formatSecret(secret) };
  }),
);

export const listAuditStreams = auditRead(rpc.listAuditStreams, async (_, session) => {
  const { query, key, projectId } = session;
  const data: AuditStream[] = [];
  for (const stream of await query((sql) => store.listStreams(sql, projectId))) {
    if (!stream.allProjects || holds(key, "projects:admin")) data.push(await describeStream(session, stream));
  }
  return { data };
});

export const updateAuditStream = operation(
  rpc.updateAuditStream,
  "audit:write",
  "change streams",
  async (request, session) => {
    const { id, enabled, updateMask } = request;
    const stream = await session.write(async (tx, caller) => {
      if (!updateMask?.paths.length) throw invalid("enabled", "is required. In an RPC, update_mask must name it too");
      const other = updateMask.paths.find((path) => path !== "enabled");
      if (other !== undefined) throw invalid("update_mask", `${quote(other)} cannot be changed; only enabled can`);
      if (enabled) assertMayRead(caller);
      const before = await lockStream(tx, caller, session.projectId, id);
      if (enabled === (before.pausedAt === null)) return before;
      const refusal = enabled && hostRefusalOf(session.webhookHosts, new URL(before.url));
      if (refusal) throw new Failure("failed_precondition", `the stream cannot be resumed: ${refusal}`);
      return store.setPauseReason(tx, before, enabled ? null : "paused on request");
    });
    if (!enabled) await waitOutDelivery(stream);
    // A URL's path can be a credential, so a key that may not list streams sees only the origin, as in the audit log.
    const url = holds(session.key, "audit:read") ? stream.url : new URL(stream.url).origin;
    return { stream: await describeStream(session, { ...stream, url }) };
  },
);

export const deleteAuditStream = operation(
  rpc.deleteAuditStream,
  "audit:write",
  "change streams",
  async ({ id }, session) => {
    const deleted = await session.write(async (tx, caller) => {
      const stream = await lockStream(tx, caller, session.projectId, id);
      await store.deleteStream(tx, stream);
      return stream;
    });
    await waitOutDelivery(deleted);
    return {};
  },
);
