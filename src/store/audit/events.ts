import type { JsonObject } from "@bufbuild/protobuf";
import type { ISql } from "postgres";
import type { Micros } from "../../keys/time.js";
import { newestFirst, type Page } from "../page.js";
import { asRows } from "../rows.js";
import type { Origin, Tx } from "../transaction.js";
import { conditionOf, type Filter } from "./conditions.js";

export interface AuditEvent {
  id: string;
  occurredAt: Micros;
  projectId: string;
  action: string;
  actorType: Origin["actor"]["type"];
  actorId: string;
  actorDisplay: string;
  resourceType: string;
  resourceId: string;
  requestId: string | null;
  sourceIp: string | null;
  userAgent: string | null;
  beforeState: JsonObject | null;
  afterState: JsonObject | null;
}

interface Entry {
  project_id: string;
  resource_id: string;
  before_state?: object;
  after_state: object;
}

export async function audit(tx: Tx, resource: "api_key" | "project", verb: string, entries: Entry[]): Promise<void> {
  const { actor, requestId = null, sourceIp = null, userAgent = null } = tx.origin;
  await tx.sql`
    insert into strathon_auth.audit_events (project_id, resource_id, before_state, after_state,
      action, resource_type, actor_type, actor_id, actor_display, request_id, source_ip, user_agent)
    select project_id, resource_id, before_state, after_state, ${`${resource}.${verb}`}, ${resource},
      ${actor.type}, ${actor.id}, ${actor.display}, ${requestId}, ${sourceIp}, ${userAgent}
    from ${asRows(tx.sql, "audit_events", entries)}`;
}

export function listEvents(
  sql: ISql,
  projectId: string,
  filter: Filter | undefined,
  page: Page,
): Promise<AuditEvent[]> {
  return sql<AuditEvent[]>`
    select * from strathon_auth.audit_events
    where project_id = ${projectId} and ${filter ? conditionOf(sql, filter) : sql`true`}
    ${newestFirst(sql, "occurred_at", page)}`;
}

export async function getEvent(sql: ISql, projectId: string, id: string): Promise<AuditEvent | undefined> {
  const [event] = await sql<AuditEvent[]>`
    select * from strathon_auth.audit_events where project_id = ${projectId} and id = ${id}`;
  return event;
}
