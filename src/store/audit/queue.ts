// The events that are waiting to be sealed. A project's backlog comes first, which is its events from before the
// upgrade that introduced sealing. Its queue of newer events follows.
import type { ISql, Sql } from "postgres";
import { commitDurably } from "../connection/commit.js";
import { LOCK_SPACE } from "../transaction.js";
import type { AuditEvent } from "./events.js";

const BEFORE_ALL_IDS = "00000000-0000-0000-0000-000000000000";

/**
 * `isNew` is false if the event is already sealed or no longer exists, which can happen after the tables are edited by
 * hand.
 */
type Row = AuditEvent & { isNew: boolean };

export interface Waiting {
  /** In the order in which to seal them. */
  events: AuditEvent[];
  /** Whether these projects may have more. */
  hasMore: boolean;
  /** For each project that has a backlog, the last event that was read, or undefined if the backlog is now finished. */
  backlogs: Map<string, AuditEvent | undefined>;
  queued: { queuedIn: string; position: string }[];
}

/**
 * The projects that have unsealed events, in id order. It probes the index once for each project, however many events
 * wait.
 */
export async function findWaitingProjects(sql: ISql, after = BEFORE_ALL_IDS, limit: number): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    with recursive queued (id) as (
      select ${after}::uuid
      union all
      select (select project_id from strathon_auth.audit_queue where project_id > id order by 1 limit 1)
      from queued where id is not null
    )
    (select id from queued where id > ${after} limit ${limit})
    union (select project_id from strathon_auth.audit_backlog where project_id > ${after} order by 1 limit ${limit})
    order by 1 limit ${limit}`;
  return rows.map(({ id }) => id);
}

/** Runs `work` in a durable transaction. Returns false without running it if another replica is sealing. */
export function withSealingLock(pool: Sql, work: (sql: ISql) => Promise<void>): Promise<boolean> {
  return commitDurably(pool, async (sql) => {
    // A queue's statistics are always out of date, so force the planner to use the indexes.
    const [{ isLocked }] = await sql<[{ isLocked: boolean }]>`
      select pg_try_advisory_xact_lock(${LOCK_SPACE}, hashtext('sealing')) as is_locked,
        set_config('enable_seqscan', 'off', true) as scans, set_config('enable_bitmapscan', 'off', true) as bitmaps,
        set_config('jit', 'off', true) as jit`;
    if (isLocked) await work(sql);
    return isLocked;
  });
}

/** Reads each project's next unsealed events, up to `each` of them. */
export async function readWaiting(sql: ISql, projectIds: string[], each: number): Promise<Waiting> {
  const isNew = sql`e.id is not null and (select true from strathon_auth.audit_seals where event_id = e.id) is null as is_new`;
  const earlier = await sql<(Row & { backlogOf: string; place: number | null })[]>`
    select b.project_id as backlog_of, e.*, ${isNew}
    from strathon_auth.audit_backlog b left join lateral (
      select *, row_number() over (order by occurred_at, id)::int as place from strathon_auth.audit_events
      where project_id = b.project_id and (occurred_at, id) > (b.sealed_time, b.sealed_id) and occurred_at <= b.last_time
      order by occurred_at, id limit ${each}
    ) e on true
    where b.project_id = any(${projectIds}::uuid[]) order by b.project_id, place`;
  const backlogs = new Map(earlier.map((row) => [row.backlogOf, row.place === each ? row : undefined]));

  const queued = await sql<(Row & Waiting["queued"][number] & { place: number })[]>`
    select p.id as queued_in, q.position::text, q.place, e.*, ${isNew}
    from unnest(${projectIds.filter((id) => !backlogs.has(id))}::uuid[]) p (id)
      cross join lateral (
        select position, event_id, row_number() over (order by position)::int as place from strathon_auth.audit_queue
        where project_id = p.id order by position limit ${each}
      ) q
      left join lateral (select * from strathon_auth.audit_events where id = q.event_id and project_id = p.id limit 1) e on true
    order by p.id, q.position`;

  const events = new Map([...earlier, ...queued].filter((row) => row.isNew).map((row) => [row.id, row]));
  const hasMore = backlogs.size > 0 || queued.some(({ place }) => place === each);
  return { events: [...events.values()], hasMore, backlogs, queued };
}

export async function removeWaiting(sql: ISql, { backlogs, queued }: Waiting): Promise<void> {
  const finished = [...backlogs.keys()].filter((id) => !backlogs.get(id));
  const lastIds = [...backlogs.values()].flatMap((event) => event?.id ?? []);
  await sql`
    with finished as (
      delete from strathon_auth.audit_backlog where project_id = any(${finished}::uuid[])
    ), advanced as (
      update strathon_auth.audit_backlog b set sealed_time = e.occurred_at, sealed_id = e.id
      from strathon_auth.audit_events e where e.id = any(${lastIds}::uuid[]) and b.project_id = e.project_id
    )
    delete from strathon_auth.audit_queue where ctid = any(array(
      select (select ctid from strathon_auth.audit_queue where project_id = done.id and position = done.position)
      from unnest(${queued.map(({ queuedIn }) => queuedIn)}::uuid[], ${queued.map(({ position }) => position)}::bigint[])
        done (id, position)))`;
}

/**
 * The first and last queue positions of a project's unsealed events. A backlog counts as 0, and `first` is null if none
 * waits.
 */
export async function waitingPositions(sql: ISql, projectId: string): Promise<{ first: number | null; last: number }> {
  const [positions] = await sql<[{ first: number | null; last: number }]>`
    select coalesce((select 0 from strathon_auth.audit_backlog where project_id = ${projectId}), min(position))::float8 as first,
      coalesce(max(position), 0)::float8 as last
    from strathon_auth.audit_queue where project_id = ${projectId}`;
  return positions;
}

/** For how long the oldest unsealed event has waited, or 0. An event from before the upgrade counts from the upgrade. */
export async function oldestWaitingSeconds(sql: ISql): Promise<number> {
  const [{ seconds }] = await sql<[{ seconds: number }]>`
    select coalesce(date_part('epoch', clock_timestamp() - least(
      (select min(queued_at) from strathon_auth.audit_queue), (select min(queued_at) from strathon_auth.audit_backlog)
    )), 0) as seconds`;
  return seconds;
}
