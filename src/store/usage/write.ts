import type { Fragment, ISql } from "postgres";
import { type Entry, entriesIn, inBuckets, rowsOf, sums } from "./log.js";
import { logFloor, raiseLogFloor } from "./log-floor.js";

/** A write with fewer entries than this goes straight to the totals, instead of to the log. */
const MIN_LOGGED_ENTRIES = 200;
const BUCKETS_PER_FOLD = 4;

export interface Write {
  /** A random id of the writing process. `sequence` numbers that process's writes. */
  writer: string;
  sequence: number;
  hour: number;
  entries: Entry[];
}

/**
 * The end of a WITH statement, which adds the log rows in `rows` to the totals. It writes in the order of each index,
 * so that concurrent writers cannot deadlock.
 */
function addToTotals(sql: ISql): Fragment {
  return sql`
    uses as (
      select hour, project_id, key_id, max(used_at) as used_at, ${sums(sql)}
      from ${entriesIn(sql, sql`rows`)} group by key_id, project_id, hour
    ), last_uses as (
      insert into strathon_auth.api_key_usage as stored (key_id, last_used_at)
      select key_id, max(hour + used_at * interval '1 ms') from uses where used_at >= 0 group by key_id order by key_id
      on conflict (key_id) do update set last_used_at = excluded.last_used_at
      where stored.last_used_at < excluded.last_used_at
    )
    insert into strathon_auth.usage as stored (span, start, project_id, key_id, accepted, forbidden, limited, cost)
    select span, date_trunc(span, hour, 'UTC'), project_id, key_id, ${sums(sql)}
    from uses, (values ('hour'), ('day')) spans (span) where accepted + forbidden + limited > 0
    group by 1, 2, 3, 4 order by 1, 2, 3, 4
    on conflict (span, start, project_id, key_id) do update
    set accepted = stored.accepted + excluded.accepted, forbidden = stored.forbidden + excluded.forbidden,
      limited = stored.limited + excluded.limited, cost = stored.cost + excluded.cost`;
}

/**
 * This is safe to retry, because a write counts only if its sequence number is higher than its writer's last counted
 * one.
 */
export async function writeUsage(sql: ISql, { writer, sequence, hour, entries }: Write): Promise<void> {
  const columns = sql`bucket, hour, project_ids, key_ids, used_at, accepted, forbidden, limited, cost`;
  const rows = sql`
    is_new as (
      insert into strathon_auth.usage_writers as stored values (${writer}, ${sequence}, now())
      on conflict (id) do update set sequence = excluded.sequence, written_at = excluded.written_at
      where stored.sequence < excluded.sequence returning true
    ), rows as (
      ${rowsOf(sql, hour, entries)} where exists (select from is_new)
    )`;
  if (entries.length < MIN_LOGGED_ENTRIES) await sql`with ${rows}, ${addToTotals(sql)}`;
  else await sql`with ${rows} insert into strathon_auth.usage_log (${columns}) select * from rows`;
}

/** Folds the log: moves its oldest buckets into the totals. Returns false if none had waited for 30 seconds. */
export async function foldUsage(sql: ISql): Promise<boolean> {
  await raiseLogFloor(sql);
  const due = await sql<{ bucket: number }[]>`
    select bucket from (
      select bucket, written_at from strathon_auth.usage_log where id >= ${logFloor(sql)}
      order by id limit ${BUCKETS_PER_FOLD} for update skip locked
    ) oldest where written_at < now() - interval '30 s'`;
  if (due.length === 0) return false;
  const buckets = due.map(({ bucket }) => bucket);
  await sql`
    with rows as (
      delete from strathon_auth.usage_log where id = any(array(
        select id from strathon_auth.usage_log where ${inBuckets(sql, buckets)} for update skip locked
      )) returning *
    ), ${addToTotals(sql)}`;
  return true;
}
