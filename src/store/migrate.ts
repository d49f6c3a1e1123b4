import { readdir, readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import type { ISql, Sql } from "postgres";
import { commitDurably } from "./connection/commit.js";
import { LOCK_SPACE } from "./transaction.js";

const DIRECTORY = join(dirname(createRequire(import.meta.url).resolve("strathon-auth/package.json")), "migrations");

async function assertUsable(sql: Sql): Promise<void> {
  const [{ version, encoding }] = await sql<[{ version: number; encoding: string }]>`
    select current_setting('server_version_num')::int / 10000 as version, current_setting('server_encoding') as encoding`;
  if (version < 15) throw new Error(`this is Postgres ${version}. Point DATABASE_URL at Postgres 15 or later`);
  if (encoding !== "UTF8") throw new Error(`the database's encoding is ${encoding}. Create one with ENCODING 'UTF8'`);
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
  const [{ level }] = await sql<[{ level: number }]>`
    select coalesce(max(level), 0) as level from strathon_auth.migrations`;
  return level;
}

/** Applies the missing migrations, all or none, and names them. Replicas may call it at the same time. */
export async function migrate(pool: Sql, directory: string = DIRECTORY): Promise<string[]> {
  await assertUsable(pool);
  const files = (await readdir(directory)).filter((name) => name.endsWith(".sql")).sort();
  return commitDurably(pool, async (sql) => {
    await sql`select pg_advisory_xact_lock(${LOCK_SPACE}, 0)`;
    const level = await currentLevel(sql);
    if (level > files.length) {
      throw new Error(
        `the database is at migration ${level}, newer than this program's ${files.length}. Upgrade strathon-auth`,
      );
    }
    const missing = files.slice(level);
    for (const [index, name] of missing.entries()) {
      await sql.unsafe(await readFile(join(directory, name), "utf8"));
      await sql`insert into strathon_auth.migrations (level) values (${level + index + 1})`;
    }
    return missing;
  });
}
