// A meter is the id under which limits are counted. A project's meter is its own id. A key's is its own id too, unless it
// replaced another key by rotation, in which case it shares that key's meter.
import type { Fragment, ISql } from "postgres";

/** The kinds of thing that can have limits. */
export type Owner = "key" | "project";

/** The key's meter, in a select from `api_keys k`. */
export function keyMeter(sql: ISql): Fragment {
  return sql`coalesce(k.meter_id, k.id)`;
}

/** The meter of the key or the project with this id. */
export function meterOf(sql: ISql, owner: Owner, id: Fragment): Fragment {
  return owner === "key" ? sql`(select ${keyMeter(sql)} from strathon_auth.api_keys k where k.id = ${id})` : id;
}

/** Returns undefined if the project has no such key. */
export async function findKeyMeter(sql: ISql, projectId: string, keyId: string): Promise<string | undefined> {
  const [key] = await sql<{ meterId: string }[]>`
    select ${keyMeter(sql)} as meter_id from strathon_auth.api_keys k where project_id = ${projectId} and id = ${keyId}`;
  return key?.meterId;
}
