// A deleted project's keys no longer work. Marking and auditing each one is paperwork, done a batch at a time.
import type { Sql } from "postgres";
import type { Micros } from "../keys/time.js";
import type { AuditEvent } from "./audit/events.js";
import { changeKeys, lockSomeKeys, revocation } from "./keys.js";
import { type Origin, type Tx, transaction } from "./transaction.js";

const KEYS_PER_BATCH = 500;

type Deletion = AuditEvent & { deletedAt: Micros };

/** Says how many. */
export async function revokeSomeKeys(tx: Tx, projectId: string, deletedAt: Micros): Promise<number> {
  const changes = (await lockSomeKeys(tx, projectId, KEYS_PER_BATCH)).map((key) => revocation(key, deletedAt));
  if (changes.length > 0) await changeKeys(tx, "revoke", changes);
  return changes.length;
}

/** A project that was marked deleted by hand has no event, and is left as it is. */
function unfinishedDeletions(sql: Sql): Promise<Deletion[]> {
  return sql<Deletion[]>`
    select event.*, p.deleted_at
    from strathon_auth.projects p,
      lateral (select from strathon_auth.api_keys where project_id = p.id and revoked_at is null limit 1) unrevoked,
      lateral (
        select * from strathon_auth.audit_events
        where resource_id = p.id::text and action = 'project.delete' order by occurred_at desc limit 1
      ) event
    where p.deleted_at is not null`;
}

function originOf(event: AuditEvent): Origin {
  const { actorType: type, actorId: id, actorDisplay: display, requestId, sourceIp, userAgent } = event;
  return { actor: { type, id, display }, requestId, sourceIp, userAgent };
}

/** Finishes every deletion, in the name of whoever made it. Any number of processes may do this at once. */
export async function sweepDeletedProjects(pool: Sql, stopping?: AbortSignal): Promise<void> {
  for (const deletion of await unfinishedDeletions(pool)) {
    const batch = (tx: Tx): Promise<number> => revokeSomeKeys(tx, deletion.resourceId, deletion.deletedAt);
    let more = true;
    while (more && !stopping?.aborted) more = (await transaction(pool, originOf(deletion), batch)) > 0;
  }
}
