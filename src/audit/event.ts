// An audit event as JSON, and as a leaf of its project's tree.
import canonicalize from "canonicalize";
import { formatTime } from "../keys/time.js";
import type { AuditEvent, SealedEvent } from "../store/audit/events.js";
import { leafHash } from "./tree.js";

/**
 * The fields that a leaf's hash covers. Saved checkpoints depend on this list and on the format of each field, so
 * neither may change.
 */
export const LEAF_FIELDS = [
  "id",
  "occurred_at",
  "project_id",
  "action",
  "actor",
  "resource",
  "request_id",
  "source_ip",
  "user_agent",
  "before_state",
  "after_state",
] as const;

export type EventJson = Record<string, unknown>;

/** Produces the same JSON as the REST API, much faster than going through protobuf. Exports and webhooks use it. */
export function toEventJson(event: AuditEvent & Partial<SealedEvent>): EventJson {
  return {
    id: event.id,
    occurred_at: formatTime(event.occurredAt),
    project_id: event.projectId,
    action: event.action,
    actor: { type: event.actorType, id: event.actorId, display: event.actorDisplay },
    resource: { type: event.resourceType, id: event.resourceId },
    request_id: event.requestId,
    source_ip: event.sourceIp,
    user_agent: event.userAgent,
    before_state: event.beforeState,
    after_state: event.afterState,
    action_category: event.resourceType,
    outcome: "allow",
    sequence_no: event.sequenceNo ?? null,
    leaf_hash: event.leafHash ?? null,
  };
}

export function leafHashOf(json: EventJson): Buffer {
  const leaf = Object.fromEntries(LEAF_FIELDS.map((name) => [name, json[name]]));
  try {
    return leafHash(canonicalize(leaf) as string);
  } catch {
    // A row that was written by hand can contain a number that is too large for JavaScript. Hash it as null, which is
    // what the REST API returns.
    return leafHash(canonicalize(JSON.parse(JSON.stringify(leaf))) as string);
  }
}
