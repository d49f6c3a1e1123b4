import type { Sql } from "postgres";

const CANCELLED = "57014";

/** Runs `work`, which may use one connection at a time. */
export type WithConnection<Connection = Sql> = <T>(work: (sql: Connection) => Promise<T>) => Promise<T>;

/** The two ways in which a management call reads. */
export interface Reader {
  /** Uses a connection for management calls, when it is the caller's turn. */
  query: WithConnection;
  /** Uses the single connection for reports, so that slow reads delay only each other. */
  report: WithConnection;
}

/**
 * Runs a read that is usually quick, but can be slow for a large project. If Postgres cancels it for taking too long,
 * it runs again as a report.
 */
export function withSlowQueryRetry<T>({ query, report }: Reader, read: (sql: Sql) => Promise<T>): Promise<T> {
  return query(read).catch((error: Error) => {
    if ((error.cause as { code?: string } | undefined)?.code !== CANCELLED) throw error;
    return report(read);
  });
}
