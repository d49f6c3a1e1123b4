import type { ISql, Sql } from "postgres";
import { unavailable } from "../keys/failure.js";
import type { Micros } from "../keys/time.js";

/** Who is behind a change, for the audit log. */
export interface Origin {
  actor: { type: "api_key" | "system"; id: string; display: string };
  requestId?: string;
  sourceIp?: string;
  userAgent?: string;
}

/** An open transaction. Every function that changes a key or a project takes one, and audits what it does. */
export interface Tx {
  sql: ISql;
  origin: Origin;
  /** The database's clock at the start. */
  now: Micros;
}

/** The first half of every advisory lock's name, to keep clear of others who share the database. */
export const LOCK_SPACE = 0x73747261;

export function systemOrigin(command: "bootstrap" | "import" | "seed"): Origin {
  return { actor: { type: "system", id: command, display: `strathon-auth ${command}` } };
}

/** Resolves only when the work is durable. */
export async function transaction<T>(pool: Sql, origin: Origin, work: (tx: Tx) => Promise<T>): Promise<T> {
  let committingAt = 0;
  const { result } = await pool.begin("isolation level read committed", async (sql) => {
    // A replica that hangs must not keep its locks, and a server tuned for speed must not lose a revoke.
    const [{ now }] = await sql<[{ now: Micros }]>`
      select now(),
        set_config('idle_in_transaction_session_timeout', '5s', true),
        case current_setting('synchronous_commit') when 'off' then set_config('synchronous_commit', 'on', true) end`;
    const result = await work({ sql, origin, now });
    committingAt = performance.now();
    return { result };
  });
  // Cancelled while it waits for a synchronous standby, COMMIT reports success without the standby having it.
  const timeoutMs = (pool.options.query_timeout || Infinity) * 1000;
  if (performance.now() - committingAt > timeoutMs * 0.95) throw unavailable(new Error("commit was not confirmed"));
  return result;
}

/**
 * Orders the writes to one project's keys. Adding keys can go on side by side; changing keys excludes all else,
 * so that two keys that revoke each other cannot deadlock, and a deletion cannot miss a key being minted.
 */
export async function lockProject({ sql }: Tx, projectId: string, intent: "add" | "change"): Promise<void> {
  if (intent === "add") await sql`select pg_advisory_xact_lock_shared(${LOCK_SPACE}, hashtext(${projectId}))`;
  else await sql`select pg_advisory_xact_lock(${LOCK_SPACE}, hashtext(${projectId}))`;
}
