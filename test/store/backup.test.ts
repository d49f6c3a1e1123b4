import { createHash } from "node:crypto";
import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { backUp } from "../../src/store/backup/backup.js";
import { withBackupFile } from "../../src/store/backup/read-file.js";
import { restore } from "../../src/store/backup/restore.js";
import { listMigrations, migrate } from "../../src/store/migrate.js";
import { allSealed } from "../support/audit.js";
import { tempDir } from "../support/cleanup.js";
import { blocked, connectAsService, createDatabase, holdTransaction, insertBulkKeys } from "../support/database.js";
import { cli, MAIN, ROOT, start } from "../support/process.js";
import { DEV_KEY, inHours, startReplica, startService } from "../support/service.js";

/** Written by version 0.3.0, from the rows in fixtures/levels/. Never replace it: every later release must restore it. */
const FIXTURE = join(ROOT, "test/fixtures/backups/0.3.0.backup");
const [WORKING, REVOKED] = ["stra_working", "stra_revoked"].map((prefix) => prefix.padEnd(48, "k"));
const MIGRATIONS = await listMigrations();

const newPath = () => join(tempDir(), "auth.backup");
const ignore = () => {};
const restoreInto = (pool, path, onProgress = ignore) =>
  withBackupFile(path, (file) => restore(pool, file, onProgress));
const schemaOf = (sql) => sql`select from pg_namespace where nspname = 'strathon_auth'`;

async function emptyDatabase() {
  const database = await createDatabase();
  return { ...database, pool: await connectAsService(database.url), env: { DATABASE_URL: database.url } };
}

async function populatedDatabase(level = MIGRATIONS.length) {
  const [database, directory] = [await emptyDatabase(), tempDir()];
  for (const [index, name] of MIGRATIONS.slice(0, level).entries()) {
    copyFileSync(join(ROOT, "migrations", name), join(directory, name));
    await migrate(database.pool, directory);
    await database.sql.file(join(ROOT, `test/fixtures/levels/${index + 1}.sql`));
  }
  return database;
}

/** Every row, sequence, trigger and constraint. Stamps and the times of migrations are left out. */
async function contents(sql) {
  const all = {
    sequences: await sql`select sequencename, last_value from pg_sequences order by 1`,
    triggers: await sql`select pg_get_triggerdef(oid), tgenabled from pg_trigger where not tgisinternal order by 1`,
    constraints: await sql`
      select conname, pg_get_constraintdef(oid) from pg_constraint
      where connamespace = 'strathon_auth'::regnamespace order by 1, 2`,
    levels: await sql`select level from strathon_auth.migrations order by 1`,
  };
  const tables = await sql`
    select tablename as name from pg_tables where schemaname = 'strathon_auth' and tablename not in ('stamps', 'migrations')`;
  for (const { name } of tables)
    all[name] = await sql`select t::text from ${sql.identifier("strathon_auth", name)} t order by 1`;
  return JSON.parse(JSON.stringify(all));
}

/** The fixture with its header or rows changed, under a correct checksum. */
function edited({ header: editHeader = ignore, rows: editRows = (rows) => rows }) {
  const bytes = readFileSync(FIXTURE);
  const [first, second] = bytes.toString("latin1").split("\n");
  const header = JSON.parse(second);
  editHeader(header);
  const rows = editRows(gunzipSync(bytes.subarray(first.length + second.length + 2, -77)).toString());
  const content = Buffer.concat([Buffer.from(`${first}\n${JSON.stringify(header)}\n`), gzipSync(rows)]);
  return Buffer.concat([content, Buffer.from(`\nend sha256:${createHash("sha256").update(content).digest("hex")}\n`)]);
}

function saved(bytes) {
  const path = newPath();
  writeFileSync(path, bytes);
  return path;
}

test("a restore gives back every row, sequence, trigger and constraint, with new stamps", async () => {
  const [source, target, path] = [await populatedDatabase(), await emptyDatabase(), newPath()];
  await insertBulkKeys(source.sql, 3000);
  const awkward = ["\\.", "a\n\\.\nb\t\r\\N é🔑", "long ".repeat(50_000)];
  for (const [n, text] of awkward.entries()) {
    await source.sql`update strathon_auth.api_keys set name = ${text} where name = ${`bulk ${n + 1}`}`;
    await source.sql`insert into strathon_auth.idempotency_keys values (gen_random_uuid(), '', gen_random_uuid(), ${text})`;
  }
  await source.sql`update strathon_auth.usage set cost = 9007199254740991`;
  await source.sql`update strathon_auth.projects set name = 'Renamed' where slug = 'default'`;

  const rounding = await connectAsService(`${source.url}&options=-c%20extra_float_digits%3D-5`);
  await backUp(rounding, path, ignore);
  await restoreInto(target.pool, path);
  expect(await contents(target.sql)).toEqual(await contents(source.sql));

  const nonces = async ({ sql }) => (await sql`select nonce from strathon_auth.stamps`).map(({ nonce }) => nonce);
  const [before, after] = [new Set(await nonces(source)), await nonces(target)];
  expect(after).toHaveLength(1025);
  expect(after.filter((nonce) => before.has(nonce))).toEqual([]);
});

test("a running service's keys, limits, usage, periods and audit log carry on after a restore", async () => {
  const [service, target, path] = [await startService(), await emptyDatabase(), newPath()];
  // The window began a few days ago, so it cannot end during the test.
  const anchor = inHours(-72).slice(0, 10);
  const limited = await service.mint({ limits: [{ amount: 3, per: "month", anchor }] });
  const revoked = await service.mint();
  await service.rest("DELETE", `/v1/api_keys/${revoked.id}`);
  for (let n = 0; n < 2; n++) expect(await service.status(limited.key)).toBe(200);
  const accepted = async (replica) => {
    const { data } = (await replica.rest("GET", `/v1/usage?key_id=${limited.id}`)).json;
    return data.reduce((sum, row) => sum + row.accepted, 0);
  };
  await expect.poll(() => accepted(service), { timeout: 15_000 }).toBe(2);
  await allSealed(service.sql);
  const checkpoint = saved((await service.rest("GET", "/v1/audit/checkpoint")).text);

  writeFileSync(path, "an earlier file", { mode: 0o644 });
  const backup = await cli(["backup", path], service.env);
  expect(backup).toMatchObject({
    code: 0,
    stdout: "",
    stderr: expect.stringMatching(/(\d+)\/\1 rows\s+Backed up \1 rows/),
  });
  expect(statSync(path).mode & 0o777).toBe(0o600);
  const restored = await cli(["restore", path], target.env);
  expect(restored).toMatchObject({
    code: 0,
    stdout: "",
    stderr: expect.stringMatching(/(\d+)\/\1 rows\s+Restored \1 rows/),
  });

  const replica = await startReplica(target.url);
  const statuses = [];
  for (const { key } of [revoked, limited, limited]) statuses.push(await replica.status(key));
  expect(statuses).toEqual([401, 200, 429]);
  await expect.poll(() => accepted(replica), { timeout: 15_000 }).toBe(3);
  expect((await replica.rest("GET", `/v1/usage/periods?key_id=${limited.id}`)).json.data).toMatchObject([{ used: 3 }]);
  await replica.mint();
  await allSealed(target.sql);
  for (const flags of [[], ["--checkpoint", checkpoint]]) {
    const verified = await cli(["audit", "verify", ...flags], {
      STRATHON_ENDPOINT: replica.origin,
      STRATHON_API_KEY: DEV_KEY,
    });
    expect(verified.code, verified.stderr).toBe(0);
  }
});

test("a backup of version 0.2.0's database leaves it unmigrated, and the restore migrates the copy", async () => {
  const [source, target, path] = [await populatedDatabase(6), await emptyDatabase(), newPath()];
  const before = await contents(source.sql);
  expect((await cli(["backup", path], source.env)).code).toBe(0);
  expect(await contents(source.sql)).toEqual(before);
  await restoreInto(target.pool, path);
  await migrate(source.pool);
  // These two get a random id or the time from the migration itself.
  const comparable = ({ limit_periods, audit_backlog, ...rest }) => [limit_periods.length, audit_backlog.length, rest];
  expect(comparable(await contents(target.sql))).toEqual(comparable(await contents(source.sql)));
});

test("the backup that version 0.3.0 wrote is restored", async () => {
  const target = await emptyDatabase();
  await restoreInto(target.pool, FIXTURE);
  // This comes first, because a replica deletes the period once it is old enough.
  expect(await target.sql`select used::int from strathon_auth.periods where amount = 500 and closed`).toContainEqual({
    used: 77,
  });
  const replica = await startReplica(target.url);
  expect([await replica.status(WORKING), await replica.status(REVOKED)]).toEqual([200, 401]);
});

test("a bad file is refused with its name and the cause, and the database stays empty", async () => {
  const [target, good] = [await emptyDatabase(), readFileSync(FIXTURE)];
  const flipped = (at) => good.map((byte, index) => (index === at ? byte ^ 1 : byte));
  const keys = (header) => header.tables.find(({ name }) => name === "api_keys");
  for (const [bytes, cause] of [
    ["", "is empty"],
    ["select 1;\n", "is not a strathon-auth backup"],
    ["PGDMP\x01", "Restore it with pg_restore"],
    ["strathon-auth backup 2\n", "from a newer release"],
    ...[23, 200, good.length - 100, good.length - 77, good.length - 1].map((n) => [good.subarray(0, n), "cut short"]),
    ...[40, good.length - 200, good.length - 5].map((at) => [flipped(at), "checksum does not match"]),
    [edited({ header: (h) => Object.assign(h, { level: 999, version: "9.0.0" }) }), "newer release, 9.0.0"],
    [edited({ header: (h) => Object.assign(h, { tables: null }) }), "header is not valid"],
    [edited({ header: (h) => h.tables.shift() }), "exactly once"],
    [edited({ header: (h) => h.sequences.pop() }), "lacks the sequence"],
    [edited({ header: (h) => keys(h).columns.push('x") from stdin; --') }), "has the columns"],
    [edited({ header: (h) => keys(h).rows++ }), "rows instead of"],
    [edited({ rows: (rows) => rows.slice(0, -3) }), "in the middle of a table"],
    [edited({ rows: (rows) => `${rows}more\n` }), "after its last table"],
    [edited({ rows: (rows) => `${"not a row\n".repeat(500_000)}${rows}` }), "Postgres refuses its data"],
    [edited({ rows: (rows) => rows.replace(/^1(\S+\t[^\t]+\told-project)/m, "9$1") }), "foreign key"],
    [edited({ rows: (rows) => rows.replace("Europe/Berlin", "Mars/Olympus") }), /does not know.*Mars\/Olympus/],
  ]) {
    const path = saved(bytes);
    const { message } = await restoreInto(target.pool, path).catch((error) => error);
    expect(message, String(cause)).toMatch(cause);
    expect(message).toContain(path);
    expect(await schemaOf(target.sql)).toHaveLength(0);
  }
  for (const path of [newPath(), tempDir()]) {
    expect(await cli(["restore", path], target.env)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`cannot read ${path}`),
    });
  }
});

test("of two restores into one database, the second is refused", async () => {
  const { pool } = await emptyDatabase();
  const outcomes = await Promise.allSettled([restoreInto(pool, FIXTURE), restoreInto(pool, FIXTURE)]);
  expect(outcomes.flatMap(({ reason }) => reason?.message ?? [])).toEqual([
    expect.stringContaining("already has strathon-auth's tables"),
  ]);
});

test("a table that somebody added to the schema is skipped and named", async () => {
  const [source, target, path] = [await populatedDatabase(2), await emptyDatabase(), newPath()];
  await source.sql`create table strathon_auth."b.Old ""keys" as select * from strathon_auth.api_keys`;
  await backUp(source.pool, path, ignore);
  expect((await restoreInto(target.pool, path)).skippedTables).toEqual(['b.Old "keys']);
  expect(await target.sql`select from strathon_auth.projects`).toHaveLength(2);
});

test("a change that is made during a backup is not in it", async () => {
  const [source, target, path] = [await populatedDatabase(), await emptyDatabase(), newPath()];
  await insertBulkKeys(source.sql, 20_000);
  const before = await contents(source.sql);
  let change = null;
  await backUp(source.pool, path, () => {
    change ??= source.sql`update strathon_auth.projects set name = 'later' returning id`.execute();
  });
  expect(await change).toHaveLength(2);
  await restoreInto(target.pool, path);
  expect((await contents(target.sql)).projects).toEqual(before.projects);
});

test("a backup that fails or is interrupted leaves the earlier file, and nothing else", async () => {
  const [source, empty, path] = [await populatedDatabase(2), await emptyDatabase(), saved("earlier")];
  const directory = join(path, "..");
  await expect(backUp(empty.pool, path, ignore)).rejects.toThrow("nothing to back up");
  await expect(backUp(source.pool, directory, ignore)).rejects.toThrow("not a regular file");
  await expect(backUp(source.pool, join(directory, "no/such"), ignore)).rejects.toThrow(/cannot write .*ENOENT/);

  const release = await holdTransaction(source.sql, (held) => held`lock table strathon_auth.projects`);
  const waiting = start(process.execPath, [MAIN, "backup", path], { env: source.env });
  await blocked(source.sql, 1, /^lock table/);
  const partial = readdirSync(directory).find((name) => name.endsWith(".partial"));
  expect(statSync(join(directory, partial)).mode & 0o777).toBe(0o600);
  expect(await waiting.stop("SIGINT")).toMatchObject({ code: 1, stderr: expect.stringContaining("stopped by SIGINT") });
  await release();

  await insertBulkKeys(source.sql, 5000);
  await expect(backUp(source.pool, path, (done) => done > 1000 && source.pool.end({ timeout: 0 }))).rejects.toThrow(
    "CONNECTION",
  );

  await source.sql`insert into strathon_auth.migrations values (999)`;
  await expect(backUp(await connectAsService(source.url), path, ignore)).rejects.toThrow("Upgrade strathon-auth");
  expect([readdirSync(directory), readFileSync(path, "utf8")]).toEqual([["auth.backup"], "earlier"]);
});

test("a restore that loses its connection midway leaves nothing", async () => {
  const [source, target, path] = [await populatedDatabase(2), await emptyDatabase(), newPath()];
  await insertBulkKeys(source.sql, 5000);
  await backUp(source.pool, path, ignore);
  await expect(
    restoreInto(target.pool, path, (done) => done > 1000 && target.pool.end({ timeout: 0 })),
  ).rejects.toThrow("CONNECTION");
  expect(await schemaOf(target.sql)).toHaveLength(0);
});
