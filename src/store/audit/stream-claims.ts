// Tracks which streams are due, and which replica has claimed each one. These statements cannot deadlock, because only
// `wakeStreams` waits for a row while it holds another, and only the one replica that is sealing calls it.
import type { ISql } from "postgres";
import type { StreamSettings } from "./streams.js";

const CLAIM_SECONDS = 5;

/** A replica's exclusive right to deliver a stream. It expires unless it is renewed. */
export interface Claim extends Pick<StreamSettings, "id" | "projectId" | "url" | "allProjects"> {
  token: string;
  secret: Buffer;
  isSlow: boolean;
  wakeups: number;
}

/**
 * Marks these projects' streams as due. Call it in the transaction that seals their events, because idle streams are
 * not polled.
 */
export async function wakeStreams(sql: ISql, projectIds: string[]): Promise<void> {
  await sql`
    update strathon_auth.audit_streams set wakeups = wakeups + 1, due_at = coalesce(due_at, now())
    where id = any(array(
      select id from strathon_auth.audit_streams where project_id = any(${projectIds}::uuid[])
      union all select id from strathon_auth.audit_streams where all_projects))`;
}

/** Claims the streams that have been due for longest. `room` limits how many fast and how many slow ones it takes. */
export function claimDueStreams(sql: ISql, room: { fast: number; slow: number }): Promise<Claim[]> {
  return sql<Claim[]>`
    update strathon_auth.audit_streams
    set claim = gen_random_uuid(), due_at = now() + make_interval(secs => ${CLAIM_SECONDS})
    where id = any(array(
      select due.id from (values (false, ${room.fast}::int), (true, ${room.slow}::int)) kind (slow, room), lateral (
        select id from strathon_auth.audit_streams where is_slow = kind.slow and due_at <= now() and paused_at is null
        order by due_at limit kind.room for update skip locked
      ) due))
    returning id, project_id, url, all_projects, claim as token, secret, is_slow, wakeups::float8`;
}

export async function renewClaims(sql: ISql, claims: Claim[]): Promise<void> {
  await sql`
    update strathon_auth.audit_streams set due_at = now() + make_interval(secs => ${CLAIM_SECONDS})
    where id = any(array(
      select id from strathon_auth.audit_streams
      where id = any(${claims.map(({ id }) => id)}::uuid[]) and claim = any(${claims.map(({ token }) => token)}::uuid[])
      for update skip locked))`;
}

/**
 * Makes the stream due again after `seconds`. With null, it stays idle until `wakeStreams` wakes it, or is due at once
 * if it was woken while it was claimed.
 */
export async function releaseClaim(sql: ISql, { id, token, wakeups }: Claim, seconds: number | null): Promise<void> {
  await sql`
    update strathon_auth.audit_streams set claim = null,
      due_at = coalesce(now() + make_interval(secs => ${seconds}), case when wakeups <> ${wakeups} then now() end)
    where id = ${id} and claim = ${token}`;
}

/**
 * Records a failure, and returns how many times in a row and for how long the stream has failed. Undefined if the claim
 * is lost.
 */
export async function markFailed(
  sql: ISql,
  { id, token }: Claim,
  error: string,
): Promise<{ failures: number; seconds: number } | undefined> {
  const [failing] = await sql<{ failures: number; seconds: number }[]>`
    update strathon_auth.audit_streams
    set failures = failures + 1, failing_since = coalesce(failing_since, clock_timestamp()), is_slow = true,
      last_error = ${error}, last_error_at = clock_timestamp()
    where id = ${id} and claim = ${token}
    returning failures, date_part('epoch', clock_timestamp() - failing_since) as seconds`;
  return failing;
}

/** Counts the streams that are not paused and whose last attempt failed. */
export async function countFailingStreams(sql: ISql): Promise<number> {
  const [{ count }] = await sql<[{ count: number }]>`
    select count(*)::int from strathon_auth.audit_streams
    where is_slow and due_at is not null and paused_at is null and last_error is not null`;
  return count;
}
