import type { Sql } from "postgres";
import type { Pools } from "./connection/pools.js";

const CANCELLED = "57014";

/**
 * Runs a read that is usually quick, but can be slow for a large project. If Postgres cancels it for taking too long,
 * it runs again on the single connection for reports, so that slow reads delay only each other.
 */
export function withSlowQueryRetry<T>(pools: Pools, read: (sql: Sql) => Promise<T>): Promise<T> {
  return read(pools.management).catch((error: Error) => {
    if ((error.cause as { code?: string } | undefined)?.code !== CANCELLED) throw error;
    return read(pools.reports);
  });
}
