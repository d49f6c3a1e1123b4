import type { ISql, Sql } from "postgres";
import type { Micros } from "../keys/time.js";
import { commitDurably } from "./connection/commit.js";

/** Who is behind a change, for the audit log. */
export interface Origin {
  actor: { type: "api_key" | "system"; id: string; display: string };
  requestId?: string | null;
  sourceIp?: string | null;
  userAgent?: string | null;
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
export function transaction<T>(pool: Sql, origin: Origin, work: (tx: Tx) => Promise<T>): Promise<T> {
  return commitDurably(pool, (sql, now) => work({ sql, origin, now }));
}

async function lock({ sql }: Tx, id: string, isShared: boolean): Promise<void> {
  if (isShared) await sql`select pg_advisory_xact_lock_shared(${LOCK_SPACE}, hashtext(${id}))`;
  else await sql`select pg_advisory_xact_lock(${LOCK_SPACE}, hashtext(${id}))`;
}

/**
 * Orders the writes in one project. Writes that only "act" there can go on side by side. A "change" to its keys, or its
 * suspension or deletion, excludes all of them, so it misses no write and two keys that revoke each other cannot
 * deadlock. Postgres grants advisory locks in order, so later writes cannot pass a change that is waiting.
 */
export function lockProject(tx: Tx, projectId: string, intent: "act" | "change"): Promise<void> {
  return lock(tx, projectId, intent === "act");
}

/**
 * Orders a key's writes outside its project against changes to that key. Its row's lock is not enough: new shares of
 * a row pass whoever waits to change it, so a busy key could put off its own revocation. This queue is fair.
 */
export function queueOnKey(tx: Tx, keyId: string, intent: "act" | "change"): Promise<void> {
  return lock(tx, keyId, intent === "act");
}

/**
 * Orders mints against changes to their project's settings. The two exclude each other on the project's row, where a
 * stream of mints could put a change off for ever. Take this after every other lock, so that it can close no cycle.
 */
export function queueOnSettings(tx: Tx, projectId: string, intent: "create" | "change"): Promise<void> {
  return lock(tx, `settings of ${projectId}`, intent === "create");
}
