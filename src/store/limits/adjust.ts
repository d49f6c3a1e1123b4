// The writes for a top-up, a refund or a late charge. The caller must have locked the key or the project.
import { type Limit, withoutSchedules } from "../../keys/limits.js";
import type { Tx } from "../transaction.js";
import { meterOf, type Owner } from "./meters.js";
import type { LimitUse } from "./uses.js";

export async function setAmounts({ sql }: Tx, owner: Owner, id: string, limits: Limit[]): Promise<void> {
  const json = sql`${JSON.stringify(withoutSchedules(limits))}::text::jsonb`;
  if (owner === "key") await sql`update strathon_auth.api_keys set limits = ${json} where id = ${id}`;
  else await sql`update strathon_auth.project_limits set limits = ${json} where project_id = ${id}`;
}

/**
 * Adds to the current window's used count and returns the result, which the caller must check for bounds. The counter
 * stays locked until the transaction ends, so do as little as possible afterwards.
 */
export async function addUsed(
  { sql }: Tx,
  owner: Owner,
  id: string,
  { amount, per }: Limit,
  change: number,
): Promise<LimitUse> {
  const [use] = await sql<[Pick<LimitUse, "used" | "resetsAt">]>`
    select to_json(drawn) as used, nullif(resets_at, 'infinity') as resets_at
    from strathon_auth.add_used(${meterOf(sql, owner, sql`${id}::uuid`)}, ${per}, ${change}::bigint)`;
  return { amount, per, ...use };
}

/** The scopes of the rotated keys that still spend from this key's counters. */
export async function scopesOfPredecessors({ sql }: Tx, keyId: string): Promise<string[]> {
  const keys = await sql<{ scopes: string[] }[]>`
    select other.scopes from strathon_auth.api_keys own
      join strathon_auth.api_keys other on other.id = own.meter_id or other.meter_id = own.meter_id
    where own.id = ${keyId} and other.id <> own.id and other.revoked_at is null and (other.expires_at <= now()) is not true`;
  return keys.flatMap(({ scopes }) => scopes);
}
