// While any snapshot stays open, Postgres retains the rows that `foldUsage` has deleted from the log, and a scan would
// visit them all. So every scan starts at the floor, an id below which the log has no rows and never will have.
import type { Fragment, ISql } from "postgres";

/** A statement sees the floor and the log in one snapshot, so the two always agree. */
export function logFloor(sql: ISql): Fragment {
  return sql`(select max(first_id) from strathon_auth.usage_log_floor)`;
}

/**
 * Raises the floor to the oldest remaining row, even if an older release folded the rows before it. Writes can commit
 * out of id order, so this does nothing while a write is in progress. The three statements must stay separate, in this
 * order and outside a transaction. Only then does the last one's snapshot include every row with an id below `nextId`.
 */
export async function raiseLogFloor(sql: ISql): Promise<void> {
  const [drawn] = await sql<{ nextId: string; serverStart: string }[]>`
    select next_id::text, pg_postmaster_start_time()::text as server_start
    from (select last_value + is_called::int as next_id from strathon_auth.usage_log_id_seq) ids
    where next_id > ${logFloor(sql)}`;
  if (!drawn) return;

  // A transaction holds this lock from the moment it takes an id from the sequence until it ends.
  const writesUnderWay = await sql`
    select from pg_locks
    where database = (select oid from pg_database where datname = current_database())
      and relation = 'strathon_auth.usage_log_id_seq'::regclass and mode = 'RowExclusiveLock'`;
  if (writesUnderWay.length > 0) return;

  // After a crash or a failover, the server may reuse ids. So update only if it has not restarted since the first
  // statement.
  await sql`
    update strathon_auth.usage_log_floor set first_id = raised.id
    from (
      select least(min(id), ${drawn.nextId}::text::bigint) as id
      from (select id from strathon_auth.usage_log where id >= ${logFloor(sql)} order by id limit 1) oldest
    ) raised
    where first_id = ${logFloor(sql)} and first_id < raised.id
      and pg_postmaster_start_time()::text = ${drawn.serverStart}`;
}
