import type { Sql } from "postgres";
import type { Pools } from "./connection/pools.js";

const CANCELLED = "57014";

/**
 * For a read that is usually quick, but can take as long as a project is large. If Postgres cancels it for its time,
 * it gets a turn on the one connection for reports. So slow reads hold up only each other.
 */
export function withSlowQueryRetry<T>(pools: Pools, read: (sql: Sql) => Promise<T>): Promise<T> {
  return read(pools.management).catch((error: Error) => {
    if ((error.cause as { code?: string } | undefined)?.code !== CANCELLED) throw error;
    return read(pools.reports);
  });
}
