import type { Sql } from "postgres";
import { createPool } from "./connect.js";

/** A query gets this long, and its cancellation half a second, so that a silent Postgres is noticed within 2 s. */
const QUERY_TIMEOUT_S = 1.2;

export const LOOKUP_CONNECTIONS = 2;

/** Apart, so that neither management calls nor usage writes can keep a verification waiting for a connection. */
export interface Pools {
  lookups: Sql;
  usage: Sql;
  management: Sql;
  close(): Promise<void>;
}

/** A pooler makes up its own process ids, and may not keep prepared statements. */
export async function isBehindPooler(sql: Sql): Promise<boolean> {
  const rows = await sql<{ pid: number }[]>`select pg_backend_pid() as pid`;
  return rows[0]?.pid !== rows.state.pid;
}

export function createPools(url: string, size: number, prepare: boolean): Pools {
  const pool = (max: number): Sql =>
    createPool(url, {
      max,
      prepare: prepare && !/[?&]prepare=false/.test(url),
      max_pipeline: 1,
      connect_timeout: 1.5,
      queue_timeout: QUERY_TIMEOUT_S,
      query_timeout: QUERY_TIMEOUT_S,
      cancel_timeout: 0.5,
      // Sheds the connections that went dead in an outage before a request has to find out.
      idle_timeout: 5,
    });
  const pools = { lookups: pool(LOOKUP_CONNECTIONS), usage: pool(1), management: pool(size) };
  return {
    ...pools,
    async close() {
      await Promise.all(Object.values(pools).map((sql) => sql.end({ timeout: 0.5 })));
    },
  };
}
