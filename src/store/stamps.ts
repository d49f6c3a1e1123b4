// Keys are divided into shards, and a shard's stamp changes whenever one of its keys does. An unchanged stamp therefore
// shows that a cached key is still current. migrations/0003_stamps.sql has the triggers that maintain them.
import type { Fragment, ISql } from "postgres";
import type { Micros } from "../keys/time.js";

export interface Stamps {
  byShard: Partial<Record<number, number | null>>;
  /** The database's clock. */
  now: Micros;
}

/**
 * Computes a stamp, in a select over one shard's nonces. A failover or a restore can lose a key without firing a
 * trigger, so the server's start time and the table's OID are part of every stamp. If rows were removed by hand, the
 * stamp is null and matches nothing. Callers send it as JSON, because `extra_float_digits` could round a float8.
 */
function stamp(sql: ISql): Fragment {
  return sql`(bit_xor(nonce) # (
    select bit_xor(nonce) # (hashtextextended(
      concat(extract(epoch from pg_postmaster_start_time()), ' ', 'strathon_auth.api_keys'::regclass::oid), 0) >> 12)
    from strathon_auth.stamps where shard = -1))`;
}

/** Two columns for a select from `api_keys k`, so that a row and its stamp come from one snapshot. */
export function stampColumns(sql: ISql): Fragment {
  return sql`strathon_auth.shard_of(k.key_hash) as shard,
    (select to_json(${stamp(sql)}) from strathon_auth.stamps where shard = strathon_auth.shard_of(k.key_hash)) as stamp`;
}

export async function readStamps(sql: ISql): Promise<Stamps> {
  const [stamps] = await sql<[Stamps]>`
    select coalesce(json_object_agg(shard, stamp), '{}') as by_shard, statement_timestamp() as now
    from (select shard, ${stamp(sql)} as stamp from strathon_auth.stamps where shard >= 0 group by shard) each_shard
    having strathon_auth.assert_primary()`;
  return stamps;
}
