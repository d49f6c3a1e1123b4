// A stream's position in the sealed log. The cursor is never read into the service, and each statement advances it only
// over rows that the statement itself can see. A failover that loses sealed events therefore cannot make a stream skip
// later ones.
import type { Fragment, ISql } from "postgres";
import { type SealedEvent, sealedEventColumns } from "./events.js";
import type { Claim } from "./stream-claims.js";
import type { StreamSettings } from "./streams.js";

const MAX_SKIPPED_AT_ONCE = 1000;
const MAX_COUNTED = 10_000;

type Source = Pick<StreamSettings, "id" | "allProjects">;

/** Selects the seals after the cursor of the stream `t`. `place` is the number that the cursor is compared with. */
function sealsAhead(sql: ISql, { allProjects }: Source, limit: number): Fragment {
  const place = sql(allProjects ? "position" : "sequence_no");
  return sql`
    select *, ${place} as place from strathon_auth.audit_seals
    where ${allProjects ? sql`true` : sql`project_id = t.project_id`} and ${place} > t.cursor
    order by ${place} limit ${limit}`;
}

/**
 * Selects the event of the seal `s`, if it is in a category of the stream `t` and came after that stream's creation.
 */
function wantedEvent(sql: ISql): Fragment {
  return sql`
    select * from strathon_auth.audit_events
    where id = s.event_id and project_id = s.project_id and (t.categories = '{}' or resource_type = any(t.categories))
      and case when s.project_id = t.project_id
        then s.sequence_no > (select sequence_no from strathon_auth.audit_seals where event_id = t.create_event_id)
        else occurred_at > t.created_at end
    limit 1`;
}

/** Among the next 10,000 sealed events, how many the stream has to deliver. */
export async function countEventsBehind(sql: ISql, stream: Source): Promise<number> {
  const [{ count }] = await sql<[{ count: number }]>`
    select count(*)::int from strathon_auth.audit_streams t,
      lateral (${sealsAhead(sql, stream, MAX_COUNTED)}) s, lateral (${wantedEvent(sql)}) e
    where t.id = ${stream.id}`;
  return count;
}

/**
 * Advances the cursor past the events that the stream does not post, and returns the next event that it does. "more"
 * means that there is more to skip. "none" means that the stream has caught up, is paused or deleted, or has been
 * claimed again.
 */
export async function nextEvent(sql: ISql, claim: Claim): Promise<SealedEvent | "more" | "none"> {
  const ahead = (): Fragment => sealsAhead(sql, claim, MAX_SKIPPED_AT_ONCE);
  const [next] = await sql<(SealedEvent | { id: null })[]>`
    with moved as (
      update strathon_auth.audit_streams t set cursor = coalesce(
        (select place - 1 from (${ahead()}) s, lateral (${wantedEvent(sql)}) e order by place limit 1),
        (select max(place) from (${ahead()}) s),
        cursor)
      where id = ${claim.id} and claim = ${claim.token} and paused_at is null returning t.*
    )
    select ${sealedEventColumns(sql)} from moved t cross join lateral (${sealsAhead(sql, claim, 1)}) s
      left join lateral (${wantedEvent(sql)}) e on true`;
  if (!next) return "none";
  return next.id === null ? "more" : next;
}

/** Moves the cursor past this event, if it is still the next one. */
export async function markDelivered(sql: ISql, claim: Claim, eventId: string, isSlow: boolean): Promise<void> {
  await sql`
    update strathon_auth.audit_streams t
    set cursor = coalesce((select place from (${sealsAhead(sql, claim, 1)}) s where event_id = ${eventId}), cursor),
      last_delivered_at = clock_timestamp(), is_slow = ${isSlow},
      failures = 0, failing_since = null, last_error = null, last_error_at = null
    where id = ${claim.id} and claim = ${claim.token}`;
}
