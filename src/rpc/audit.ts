import type { MessageInitShape } from "@bufbuild/protobuf";
import { type AuditEventSchema, AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { notFound } from "../keys/failure.js";
import { checkId } from "../keys/input.js";
import { type AuditEvent, getEvent, listEvents } from "../store/audit/events.js";
import { patiently } from "../store/patiently.js";
import { parseFilter } from "./audit-filter.js";
import { operation } from "./operation.js";
import { readPage } from "./paging.js";
import { toTimestamp } from "./timestamps.js";

const rpc = AuditService.method;

function toEvent(event: AuditEvent): MessageInitShape<typeof AuditEventSchema> {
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
  };
}

export const listAuditEvents = operation(
  rpc.listAuditEvents,
  "audit:read",
  "none",
  async (request, { pools, projectId }) => {
    const filter = parseFilter(request.filter);
    const { rows, nextCursor } = await readPage(
      request,
      (page) => patiently(pools, (sql) => listEvents(sql, projectId, filter, page)),
      (event) => event.occurredAt,
    );
    return { events: rows.map(toEvent), nextCursor };
  },
);

export const getAuditEvent = operation(rpc.getAuditEvent, "audit:read", "none", async ({ id }, { sql, projectId }) => {
  const event = await getEvent(sql, projectId, checkId(id));
  if (!event) throw notFound("audit event");
  return { event: toEvent(event) };
});
