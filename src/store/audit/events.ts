import type { JsonObject } from "@bufbuild/protobuf";
import type { Fragment, ISql } from "postgres";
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

/** An event with the fields of its seal, which are null until it has been sealed. */
export interface SealedEvent extends AuditEvent {
  sequenceNo: number | null;
  /** In hex. */
  leafHash: string | null;
}

interface Entry {
  project_id: string;
  resource_id: string;
  before_state?: object;
  after_state: object;
}

export async function audit(
  tx: Tx,
  resource: "api_key" | "project" | "audit_stream",
  verb: string,
  entries: Entry[],
): Promise<void> {
  const { actor, requestId = null, sourceIp = null, userAgent = null } = tx.origin;
  await tx.sql`
    insert into strathon_auth.audit_events (project_id, resource_id, before_state, after_state,
      action, resource_type, actor_type, actor_id, actor_display, request_id, source_ip, user_agent)
    select project_id, resource_id, before_state, after_state, ${`${resource}.${verb}`}, ${resource},
      ${actor.type}, ${actor.id}, ${actor.display}, ${requestId}, ${sourceIp}, ${userAgent}
    from ${asRows(tx.sql, "audit_events", entries)}`;
}

/** The columns of a SealedEvent, for a select from `audit_events e` and `audit_seals s`. */
export function sealedEventColumns(sql: ISql): Fragment {
  return sql`e.*, s.sequence_no::float8, encode(substr(s.hashes, 1, 32), 'hex') as leaf_hash`;
}

function withSeals(sql: ISql, events: Fragment): Promise<SealedEvent[]> {
  return sql<SealedEvent[]>`
    select ${sealedEventColumns(sql)} from (${events}) e
      left join lateral (select * from strathon_auth.audit_seals where event_id = e.id and project_id = e.project_id limit 1) s on true
    order by e.occurred_at desc, e.id desc`;
}

/** A condition: the event `e` is neither sealed nor waiting to be. */
function isStray(sql: ISql, projectId: string): Fragment {
  return sql`
    not exists (select from strathon_auth.audit_backlog where project_id = ${projectId})
    and not exists (select from strathon_auth.audit_seals where event_id = e.id and project_id = ${projectId} and sequence_no > 0)
    and not exists (select from strathon_auth.audit_queue where event_id = e.id and project_id = ${projectId})`;
}

export function listEvents(
  sql: ISql,
  projectId: string,
  { filter, stray }: { filter: Filter | undefined; stray: boolean },
  page: Page,
): Promise<SealedEvent[]> {
  const events = sql`
    select * from strathon_auth.audit_events e
    where project_id = ${projectId} and ${filter ? conditionOf(sql, filter) : sql`true`}
      and ${stray ? isStray(sql, projectId) : sql`true`}
    ${newestFirst(sql, "occurred_at", page)}`;
  return withSeals(sql, events);
}

export async function getEvent(sql: ISql, projectId: string, id: string): Promise<SealedEvent | undefined> {
  const events = sql`select * from strathon_auth.audit_events where project_id = ${projectId} and id = ${id}`;
  return (await withSeals(sql, events))[0];
}

/**
 * Lists events by sequence number. An event that was deleted by hand leaves a gap, and one that was duplicated appears
 * twice.
 */
export function listSealedEvents(sql: ISql, projectId: string, after: number, limit: number): Promise<SealedEvent[]> {
  return sql<SealedEvent[]>`
    select ${sealedEventColumns(sql)} from strathon_auth.audit_seals s,
      lateral (select * from strathon_auth.audit_events where id = s.event_id offset 0) e
    where s.project_id = ${projectId} and s.sequence_no > ${after} and e.project_id = ${projectId}
    order by s.sequence_no limit ${limit}`;
}
