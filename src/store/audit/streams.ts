// The queries that list, create, pause and delete webhook streams.
import type { Fragment, ISql } from "postgres";
import { formatOptionalTime, type Micros } from "../../keys/time.js";
import { LOCK_SPACE, type Tx } from "../transaction.js";
import { audit } from "./events.js";

export interface StreamSettings {
  id: string;
  projectId: string;
  name: string;
  url: string;
  /** Empty means all. */
  categories: string[];
  allProjects: boolean;
  createdAt: Micros;
  createdBy: string;
  pausedAt: Micros | null;
  pauseReason: string | null;
}

export interface Stream extends StreamSettings {
  /** Whether a replica may be delivering it now. */
  isClaimed: boolean;
  lastError: string | null;
  lastErrorAt: Micros | null;
  lastDeliveredAt: Micros | null;
}

/** Selects every field of a Stream. It leaves out the signing secret. */
function streams(sql: ISql): Fragment {
  return sql`
    select id, project_id, name, url, categories, all_projects, created_at, created_by, paused_at, pause_reason,
      claim is not null as is_claimed, last_error, last_error_at, last_delivered_at
    from strathon_auth.audit_streams`;
}

/** A URL's path or query may be a credential, and the log is kept for ever, so only the origin is recorded. */
function streamState(stream: StreamSettings): object {
  return {
    id: stream.id,
    name: stream.name,
    origin: new URL(stream.url).origin,
    categories: stream.categories.length > 0 ? stream.categories : null,
    all_projects: stream.allProjects,
    enabled: stream.pausedAt === null,
    paused_at: formatOptionalTime(stream.pausedAt),
    pause_reason: stream.pauseReason,
    created_by: stream.createdBy,
  };
}

function auditStream(
  tx: Tx,
  verb: string,
  { id, projectId }: StreamSettings,
  after: object,
  before?: object,
): Promise<void> {
  const entry = { project_id: projectId, resource_id: id, before_state: before, after_state: after };
  return audit(tx, "audit_stream", verb, [entry]);
}

export function listStreams(sql: ISql, projectId: string): Promise<Stream[]> {
  return sql<Stream[]>`${streams(sql)} where project_id = ${projectId} order by created_at desc, id desc`;
}

export async function lockStream({ sql }: Tx, projectId: string, id: string): Promise<Stream | undefined> {
  const [stream] = await sql<Stream[]>`${streams(sql)} where project_id = ${projectId} and id = ${id} for update`;
  return stream;
}

/** Nobody else can add a stream to the project until the transaction ends. */
export async function lockAndCountStreams({ sql }: Tx, projectId: string): Promise<number> {
  await sql`select pg_advisory_xact_lock(${LOCK_SPACE}, hashtext(${`streams of ${projectId}`}))`;
  return (await listStreams(sql, projectId)).length;
}

/** The stream starts at the current end of the sealed log. It is first woken when its own creation event is sealed. */
export async function insertStream(tx: Tx, stream: StreamSettings, secret: Buffer): Promise<void> {
  const { sql } = tx;
  const { id, projectId, name, url, categories, allProjects, createdAt, createdBy, pausedAt, pauseReason } = stream;
  await auditStream(tx, "create", stream, streamState(stream));
  const end = allProjects
    ? sql`select max(position) from strathon_auth.audit_seals`
    : sql`select max(sequence_no) from strathon_auth.audit_seals where project_id = ${projectId}`;
  await sql`
    insert into strathon_auth.audit_streams (id, project_id, name, url, categories, all_projects, secret,
      created_at, created_by, paused_at, pause_reason, cursor, create_event_id)
    values (${id}, ${projectId}, ${name}, ${url}, ${categories}::text[], ${allProjects}, ${secret},
      ${createdAt}::timestamptz, ${createdBy}, ${pausedAt}::timestamptz, ${pauseReason}, coalesce((${end}), 0),
      (select id from strathon_auth.audit_events where resource_id = ${id}))`;
}

/** Pauses a locked stream, or resumes it if the reason is null. Either resets its count of failures. */
export async function setPauseReason(tx: Tx, before: Stream, pauseReason: string | null): Promise<Stream> {
  const after = { ...before, pauseReason, pausedAt: pauseReason === null ? null : tx.now };
  await tx.sql`
    update strathon_auth.audit_streams
    set paused_at = ${after.pausedAt}::timestamptz, pause_reason = ${pauseReason}, failures = 0, failing_since = null,
      wakeups = wakeups + 1, due_at = case when claim is null then now() else due_at end
    where id = ${before.id}`;
  await auditStream(tx, "update", before, streamState(after), streamState(before));
  return after;
}

export async function deleteStream(tx: Tx, stream: Stream): Promise<void> {
  await tx.sql`delete from strathon_auth.audit_streams where id = ${stream.id}`;
  const before = streamState(stream);
  await auditStream(
    tx,
    "delete",
    stream,
    { ...before, enabled: false, deleted_at: formatOptionalTime(tx.now) },
    before,
  );
}
