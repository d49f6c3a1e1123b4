import { pipeline } from "node:stream/promises";
import type { ISql, Sql } from "postgres";
import { commitDurably } from "../connection/commit.js";
import { assertUsable, lockMigrations, migrateNewTables } from "../migrate.js";
import { countRows, type OnProgress, type StoredTable, type Table, totalRows } from "./format.js";
import { type Backup, damaged } from "./read-file.js";
import { copyTarget, inSchema, listCopiedTables, listSequenceNames, listTableNames } from "./schema.js";
import { useCopySettings } from "./settings.js";
import { withRulesSuspended } from "./suspend-rules.js";

const INVALID_PARAMETER_VALUE = "22023";
/** The classes of Postgres's errors about a value, and about a constraint. */
const BAD_DATA = /^2[23]/;

export interface Restored {
  rows: number;
  /** The backup's tables that no migration creates. Somebody had added them to the schema. */
  skippedTables: string[];
}

function codeOf(error: unknown): string {
  return String((error as { code?: unknown }).code);
}

async function assertEmpty(sql: ISql, { path }: Backup): Promise<void> {
  if ((await listTableNames(sql)).length === 0) return;
  throw new Error(
    `cannot restore ${path}: this database already has strathon-auth's tables. ` +
      "Restore into a new database, before the service first starts on it",
  );
}

/** After this, a name from the file is used in SQL only if the migrations have created it. */
function assertFits({ path, header }: Backup, ours: Table[]): void {
  const sorted = (columns: string[]): string => JSON.stringify([...columns].sort());
  for (const { name, columns } of ours) {
    const [stored, twin] = header.tables.filter((table) => table.name === name);
    if (!stored || twin) throw damaged(path, `it must hold the table ${name} exactly once`);
    if (sorted(stored.columns) !== sorted(columns)) {
      throw new Error(
        `cannot restore ${path}: its table ${name} has the columns ${stored.columns.join(", ")}, ` +
          `but at migration ${header.level} they are ${columns.join(", ")}`,
      );
    }
  }
}

async function loadTable(sql: ISql, { path }: Backup, table: StoredTable, rows: AsyncIterable<Buffer>): Promise<void> {
  const target = inSchema(sql, table.name);
  // The backup has its own version of the rows that migrations insert, such as the default project.
  await sql`truncate ${target}`;
  await pipeline(rows, await sql`copy ${copyTarget(sql, table)} from stdin (encoding 'UTF8')`.writable());
  const [{ count }] = await sql<[{ count: string }]>`select count(*)::text from ${target}`;
  if (Number(count) !== table.rows) throw damaged(path, `${table.name} has ${count} rows instead of ${table.rows}`);
  // Without statistics, the first requests could be planned as scans.
  if (table.rows > 0) await sql`analyze ${target}`;
}

async function loadTables(sql: ISql, backup: Backup, onProgress: OnProgress): Promise<Restored> {
  const ours = await listCopiedTables(sql);
  assertFits(backup, ours);
  const total = totalRows(backup.header);
  let done = 0;
  async function* nextTable(): AsyncIterable<Buffer> {
    for await (const chunk of backup.nextTable()) {
      yield chunk;
      done += countRows(chunk);
      onProgress(done, total);
    }
  }

  const restored: Restored = { rows: 0, skippedTables: [] };
  for (const table of backup.header.tables) {
    if (ours.some(({ name }) => name === table.name)) {
      await loadTable(sql, backup, table, nextTable());
      restored.rows += table.rows;
    } else {
      for await (const _skipped of nextTable());
      restored.skippedTables.push(table.name);
    }
  }
  await backup.assertEnded();
  return restored;
}

async function setSequences(sql: ISql, { path, header }: Backup): Promise<void> {
  for (const name of await listSequenceNames(sql)) {
    const stored = header.sequences.find((sequence) => sequence.name === name);
    if (!stored) throw damaged(path, `it lacks the sequence ${name}`);
    await sql`
      select setval(format('strathon_auth.%I', ${name}::text), ${stored.lastValue}::text::bigint, ${stored.isCalled})`;
  }
}

/** An unknown time zone would otherwise show only when a limit's window ends, by failing that limit's requests. */
async function assertTimeZonesKnown(sql: ISql, { path }: Backup): Promise<void> {
  try {
    await sql`select now() at time zone time_zone from strathon_auth.limit_schedules group by time_zone`;
  } catch (error) {
    if (codeOf(error) !== INVALID_PARAMETER_VALUE) throw error;
    throw new Error(
      `cannot restore ${path}: a limit uses a time zone that this Postgres does not know (${(error as Error).message}). ` +
        "Install that zone on the server, then try again",
    );
  }
}

/** Loads a backup into a database that has none of our tables, and migrates it. It happens entirely or not at all. */
export async function restore(pool: Sql, backup: Backup, onProgress: OnProgress): Promise<Restored> {
  await assertUsable(pool);
  try {
    return await commitDurably(pool, async (sql) => {
      await useCopySettings(sql);
      // A replica that starts meanwhile waits here, and then finds the restored database.
      await lockMigrations(sql);
      await assertEmpty(sql, backup);
      await migrateNewTables(sql, backup.header.level);
      const restored = await withRulesSuspended(sql, () => loadTables(sql, backup, onProgress));
      await setSequences(sql, backup);
      await migrateNewTables(sql);
      await assertTimeZonesKnown(sql, backup);
      return restored;
    });
  } catch (error) {
    if (!BAD_DATA.test(codeOf(error))) throw error;
    throw new Error(`cannot restore ${backup.path}: Postgres refuses its data: ${(error as Error).message}`);
  }
}
