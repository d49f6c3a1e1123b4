import { readdir, readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import type { ISql, Sql } from "postgres";
import { commitDurably } from "./connection/commit.js";
import { isLockConflict, runWithLockTimeout } from "./lock-timeout.js";
import { LOCK_SPACE } from "./transaction.js";

const DIRECTORY = join(dirname(createRequire(import.meta.url).resolve("strathon-auth/package.json")), "migrations");

const REPORT_EVERY_MS = 60_000;
const WAITING =
  "A migration needs a table that is in use, perhaps by a backup or a long transaction. " +
  "It is giving way to running traffic, and will keep trying.";

export async function assertUsable(sql: Sql): Promise<void> {
  const [{ version, encoding }] = await sql<[{ version: number; encoding: string }]>`
    select current_setting('server_version_num')::int / 10000 as version, current_setting('server_encoding') as encoding`;
  if (version < 15) throw new Error(`this is Postgres ${version}. Point DATABASE_URL at Postgres 15 or later`);
  if (encoding !== "UTF8") throw new Error(`the database's encoding is ${encoding}. Create one with ENCODING 'UTF8'`);
}

/** The migrations' file names, in order. A database's level is the number of them that it has had. */
export async function listMigrations(directory: string = DIRECTORY): Promise<string[]> {
  return (await readdir(directory)).filter((name) => name.endsWith(".sql")).sort();
}

export async function readLevel(sql: ISql): Promise<number> {
  const [{ level }] = await sql<[{ level: number }]>`
    select coalesce(max(level), 0) as level from strathon_auth.migrations`;
  return level;
}

export function assertKnownLevel(level: number, known: number): void {
  if (level > known) {
    throw new Error(`the database is at migration ${level}, newer than this program's ${known}. Upgrade strathon-auth`);
  }
}

/** Holds until the transaction ends. No traffic queues behind it, so replicas wait for each other as long as it takes. */
export async function lockMigrations(sql: ISql): Promise<void> {
  await sql`select pg_advisory_xact_lock(${LOCK_SPACE}, 0)`;
}

/** Creates only what is missing, since even IF NOT EXISTS needs the right to create. */
async function currentLevel(sql: ISql): Promise<number> {
  const [{ hasSchema, hasTable }] = await sql<[{ hasSchema: boolean; hasTable: boolean }]>`
    select exists (select from pg_namespace where nspname = 'strathon_auth') as has_schema,
      exists (select from pg_tables where schemaname = 'strathon_auth' and tablename = 'migrations') as has_table`;
  if (!hasSchema) await sql`create schema strathon_auth`;
  if (!hasTable) {
    await sql`
      create table strathon_auth.migrations (level int primary key, applied_at timestamptz not null default now())`;
  }
  return readLevel(sql);
}

/** One text, so that locks are held for the same single round trip however many migrations there are. */
async function readScript(directory: string, names: string[], level: number): Promise<string> {
  const texts = await Promise.all(names.map((name) => readFile(join(directory, name), "utf8")));
  return texts
    .map((text, index) => `${text}\n;insert into strathon_auth.migrations (level) values (${level + index + 1});`)
    .join("\n");
}

async function applyMissing(sql: ISql, directory: string, files: string[]): Promise<string[]> {
  await lockMigrations(sql);
  const level = await currentLevel(sql);
  assertKnownLevel(level, files.length);
  const missing = files.slice(level);
  if (missing.length > 0) await runWithLockTimeout(sql, await readScript(directory, missing, level));
  return missing;
}

/**
 * Migrates up to `level`, or all the way, in a transaction that holds `lockMigrations` and has created the tables itself.
 * Nobody else can see them yet, so there is no traffic to give way to.
 */
export async function migrateNewTables(sql: ISql, level?: number): Promise<void> {
  const reached = await currentLevel(sql);
  const missing = (await listMigrations()).slice(reached, level);
  if (missing.length > 0) await sql.unsafe(await readScript(DIRECTORY, missing, reached));
}

/**
 * Applies the missing migrations, all or none, and names them. Replicas may call it at the same time. While a table
 * that it needs is in use, it keeps trying, until the pool is ended.
 */
export async function migrate(
  pool: Sql,
  directory: string = DIRECTORY,
  onWait?: (message: string) => void,
): Promise<string[]> {
  await assertUsable(pool);
  const files = await listMigrations(directory);
  let reportAt = 0;
  for (;;) {
    try {
      return await commitDurably(pool, (sql) => applyMissing(sql, directory, files));
    } catch (error) {
      if (!isLockConflict(error)) throw error;
      if (performance.now() < reportAt) continue;
      reportAt = performance.now() + REPORT_EVERY_MS;
      onWait?.(WAITING);
    }
  }
}
