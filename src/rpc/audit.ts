import type { MessageInitShape } from "@bufbuild/protobuf";
import { type AuditEventSchema, AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { notFound } from "../keys/failure.js";
import { checkId } from "../keys/input.js";
import { getEvent, listEvents, type SealedEvent } from "../store/audit/events.js";
import { withSlowQueryRetry } from "../store/reader.js";
import { parseFilter } from "./audit-filter.js";
import { auditRead } from "./audit-read.js";
import { readPage } from "./paging.js";
import { toTimestamp } from "./timestamps.js";

const rpc = AuditService.method;

function toEvent(event: SealedEvent): MessageInitShape<typeof AuditEventSchema> {
  return {
    id: event.id,
    occurredAt: toTimestamp(event.occurredAt),
    projectId: event.projectId,
    action: event.action,
    actionCategory: event.resourceType,
    outcome: "allow",
    actor: { type: event.actorType, id: event.actorId, display: event.actorDisplay },
    resource: { type: event.resourceType, id: event.resourceId },
    requestId: event.requestId ?? undefined,
    sourceIp: event.sourceIp ?? undefined,
    userAgent: event.userAgent ?? undefined,
    beforeState: event.beforeState ?? undefined,
    afterState: event.afterState ?? undefined,
    sequenceNo: event.sequenceNo === null ? undefined : BigInt(event.sequenceNo),
    leafHash: event.leafHash ?? undefined,
  };
}

export const listAuditEvents = auditRead(rpc.listAuditEvents, async (request, session) => {
  const { projectId } = session;
  const filter = parseFilter(request.filter);
  const { rows, nextCursor } = await readPage(
    request,
    (page) => withSlowQueryRetry(session, (sql) => listEvents(sql, projectId, { filter, stray: request.stray }, page)),
    (event) => event.occurredAt,
  );
  return { events: rows.map(toEvent), nextCursor };
});

export const getAuditEvent = auditRead(rpc.getAuditEvent, async ({ id }, { query, projectId }) => {
  const event = await query((sql) => getEvent(sql, projectId, checkId(id)));
  if (!event) throw notFound("audit event");
  return { event: toEvent(event) };
});
