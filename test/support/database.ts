import { randomUUID } from "node:crypto";
import postgres from "postgres";
import { expect, inject } from "vitest";
import { connect } from "../../src/store/connection/find.js";
import { readTarget } from "../../src/store/connection/target.js";
import { defer } from "./cleanup.js";
import { eventually } from "./process.js";

export function connectTo(url) {
  const sql = postgres(url, { onnotice: () => {}, max: 4, idle_timeout: 2, backoff: () => 0.05 });
  defer(() => sql.end({ timeout: 0 }));
  return sql;
}

/** A pool as the service's commands open it. */
export async function connectAsService(url, env = {}) {
  const sql = await connect(readTarget("DATABASE_URL", url, env));
  defer(() => sql.end({ timeout: 0 }));
  return sql;
}

/** An empty database of its own, in the Postgres that the test run started. */
export async function createDatabase(options = "") {
  const admin = postgres(inject("postgresUrl"), { max: 1 });
  const name = `test_${randomUUID().replaceAll("-", "")}`;
  await admin.unsafe(`create database ${name} ${options}`);
  await admin.end();
  const url = inject("postgresUrl").replace("/postgres?", `/${name}?`);
  return { url, sql: connectTo(url) };
}

/** A database of its own that has had every migration. Its stamps and its age are those of a new one. */
export async function createMigratedDatabase() {
  const database = await createDatabase("template migrated strategy file_copy");
  await database.sql.unsafe(`
    set local session_replication_role = replica;
    update strathon_auth.stamps set nonce = default;
    update strathon_auth.projects set created_at = default`);
  return database;
}

/** Runs `statements` in a transaction, and keeps it open until the returned function commits it. */
export async function holdTransaction(sql, statements) {
  const held = await sql.reserve();
  await held`begin`;
  await statements(held);
  return async () => {
    await held`commit`;
    held.release();
  };
}

/** Makes every management write wait before its commit, until the returned function is called. Reads go on. */
export const holdAuditLog = (sql) =>
  holdTransaction(sql, (held) => held`lock table strathon_auth.audit_events in share mode`);

/**
 * Resolves when this many queries that match `pattern` wait for a lock. The pattern must leave out the service's
 * background jobs, which can come to wait for the same lock at any moment.
 */
export function blocked(sql, count, pattern) {
  return eventually(async () => {
    const waiting = await sql`
      select query from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
    const queries = waiting.map(({ query }) => query.trim());
    expect(
      queries.filter((query) => pattern.test(query)),
      queries.join("\n"),
    ).toHaveLength(count);
  });
}

/** The statements in which a management write can wait, in today's code and in 0.2.0. Sealing wakes streams. */
const MANAGEMENT_WRITE =
  /^select pg_advisory_xact_lock|as created_by|^(select from|update|insert into) strathon_auth\.(?!audit_streams set wakeups)/;

/** Resolves when this many management writes wait for a lock. */
export const writesBlocked = (sql, count) => blocked(sql, count, MANAGEMENT_WRITE);

/** Every row of every table of the service, as text. The tables of sealing and the queues of notices hold no text, and change by themselves. */
export async function dump(sql) {
  const tables = await sql`select tablename from pg_tables where schemaname = 'strathon_auth'
    and tablename not in ('audit_queue', 'audit_backlog', 'audit_seals', 'audit_checkpoints',
      'limit_notice_queue', 'expiry_notice_queue', 'expiry_notice_backlog') order by 1`;
  const rows = await Promise.all(
    tables.map(({ tablename }) => sql`select t::text from ${sql.identifier("strathon_auth", tablename)} t order by 1`),
  );
  return rows.flatMap((table) => table.map(({ t }) => t)).join("\n");
}

/** Bulk keys, in the default project unless told otherwise. Key number n is `bulkKey(n)`. */
export async function insertBulkKeys(sql, count, options = {}) {
  const { createdAt = sql`now() - n * interval '1 ms'`, projectId = "00000000-0000-0000-0000-000000000001" } = options;
  await sql`
    insert into strathon_auth.api_keys (id, project_id, name, key_prefix, key_hash, scopes, created_at)
    select gen_random_uuid(), ${projectId}::uuid, 'bulk ' || n, left(key, 12), sha256(key::bytea),
      '{traces:write}', ${createdAt}
    from generate_series(1, ${count}::int) n, concat('stra_', lpad(n::text, 7, '0'), repeat('k', 36)) key`;
  await sql`analyze strathon_auth.api_keys`;
}

export const bulkKey = (n) => `stra_${String(n).padStart(7, "0")}${"k".repeat(36)}`;
