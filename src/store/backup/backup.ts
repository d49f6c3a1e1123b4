import type { ISql, Sql } from "postgres";
import { formatTime, type Micros } from "../../keys/time.js";
import { VERSION } from "../../keys/version.js";
import { assertKnownLevel, listMigrations, readLevel } from "../migrate.js";
import {
  countRows,
  END_OF_TABLE,
  type Header,
  type OnProgress,
  type Sequence,
  type StoredTable,
  totalRows,
} from "./format.js";
import { copyTarget, inSchema, listCopiedTables, listSequenceNames, listTableNames } from "./schema.js";
import { useCopySettings } from "./settings.js";
import { writeContents, writePrivateFile } from "./write-file.js";

async function readHeader(sql: ISql): Promise<Header> {
  const [{ now }] = await sql<[{ now: Micros }]>`select statement_timestamp() as now`;
  const level = await readLevel(sql);
  assertKnownLevel(level, (await listMigrations()).length);

  const tables: StoredTable[] = [];
  for (const table of await listCopiedTables(sql)) {
    const [{ rows }] = await sql<[{ rows: string }]>`select count(*)::text as rows from ${inSchema(sql, table.name)}`;
    tables.push({ ...table, rows: Number(rows) });
  }
  // A sequence ignores the snapshot. It is read later, so it is past every id that the snapshot holds.
  const sequences: Sequence[] = [];
  for (const name of await listSequenceNames(sql)) {
    const [state] = await sql<[Omit<Sequence, "name">]>`select last_value::text, is_called from ${inSchema(sql, name)}`;
    sequences.push({ name, ...state });
  }
  return { version: VERSION, level, takenAt: formatTime(now), tables, sequences };
}

/** The driver stops reading from its socket while a chunk waits here, so a slow disk does not fill the memory. */
async function* readRows(sql: ISql, header: Header, onProgress: OnProgress): AsyncIterable<Buffer> {
  const total = totalRows(header);
  let done = 0;
  for (const table of header.tables) {
    const expected = done + table.rows;
    for await (const chunk of await sql`copy ${copyTarget(sql, table)} to stdout (encoding 'UTF8')`.readable()) {
      done += countRows(chunk);
      onProgress(done, total);
      yield chunk;
    }
    if (done !== expected) throw new Error(`Postgres did not send the ${table.rows} rows of ${table.name}`);
    yield END_OF_TABLE;
  }
}

/** Writes one snapshot of the database to a file. It only reads, so the database stays at its level. */
export function backUp(pool: Sql, path: string, onProgress: OnProgress): Promise<Header> {
  return writePrivateFile(path, async (file) => {
    const names = await listTableNames(pool);
    if (!names.includes("migrations")) {
      throw new Error(
        "this database has no strathon-auth tables, so there is nothing to back up. " +
          "Use the same DATABASE_URL or STRATHON_AUTH_DATA_DIR as the service",
      );
    }
    return pool.begin("isolation level repeatable read read only", async (sql) => {
      await useCopySettings(sql);
      // Before the snapshot, to which a table that a migration rewrote later would look empty. Writes are not held up.
      for (const name of names) await sql`lock table ${inSchema(sql, name)} in access share mode`;
      const header = await readHeader(sql);
      await writeContents(file, header, readRows(sql, header, onProgress));
      return header;
    });
  });
}
