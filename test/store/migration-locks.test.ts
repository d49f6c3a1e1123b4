// A migration gives way to running traffic.
import { cpSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { migrate } from "../../src/store/migrate.js";
import { tempDir } from "../support/cleanup.js";
import { blocked, connectAsService, createDatabase, holdTransaction } from "../support/database.js";
import { MAIN, ROOT, start } from "../support/process.js";
import { DEV_KEY, load, randomKey, startService, whenListening } from "../support/service.js";

const MIGRATIONS = join(ROOT, "migrations");
const FILES = readdirSync(MIGRATIONS).sort();
const WAITING = /giving way to running traffic/g;

const addColumn = (table) => `alter table strathon_auth.${table} add extra int`;
const read = (table) => (sql) => sql.unsafe(`lock table strathon_auth.${table} in access share mode`);
const extraColumns = (sql) => sql`select from information_schema.columns where column_name = 'extra'`;

/** Today's migrations, and then these. */
function migrationsWith(...scripts) {
  const directory = tempDir();
  cpSync(MIGRATIONS, directory, { recursive: true });
  for (const [n, script] of scripts.entries()) writeFileSync(join(directory, `900${n}_test.sql`), script);
  return directory;
}

async function startMigration(url, directory) {
  const messages = [];
  const applied = migrate(await connectAsService(url), directory, (message) => messages.push(message));
  return { messages, applied };
}

/** Lookups, draws from a limit, and mints. The result stops them, and gives each kind of answer that they got. */
async function startTraffic(service) {
  const { key } = await service.mint({ limits: [{ amount: 1e9, per: "total" }] });
  const calls = [
    async () => `unknown ${await service.status(randomKey())}`,
    async () => `limited ${await service.status(key)}`,
    async () => `mint ${(await service.rest("POST", "/v1/api_keys", { name: "n" })).status}`,
  ];
  const traffic = load(calls.length, (loop) => sleep(20).then(calls[loop]));
  return async () => [...new Set((await traffic.stop()).map(({ value }) => value))].sort();
}

const ALL_SERVED = ["limited 200", "mint 201", "unknown 401"];

test("a statement that simply waits behind a backup makes lookups fail", async () => {
  const service = await startService();
  const endBackup = await holdTransaction(service.sql, read("api_keys"));
  const altered = service.sql.unsafe(addColumn("api_keys")).execute();
  await blocked(service.sql, 1, /^alter table/);
  expect(await service.status(randomKey())).toBe(503);
  await endBackup();
  await altered;
});

test.each([
  ["the table that it needs", "api_keys", ["api_keys"]],
  ["the last of its tables", "usage_writers", ["api_keys", "limit_counters", "usage_writers"]],
])("while a backup holds %s, replicas' migrations wait and no request fails", async (_, held, tables) => {
  const service = await startService();
  const directory = migrationsWith(...tables.map(addColumn));
  const endBackup = await holdTransaction(service.sql, read(held));
  const stopTraffic = await startTraffic(service);
  const migrations = await Promise.all([1, 2].map(() => startMigration(service.url, directory)));
  await expect.poll(() => migrations.every(({ messages }) => messages.length > 0)).toBe(true);
  await sleep(2500);
  expect(await extraColumns(service.sql)).toHaveLength(0);
  await endBackup();

  const applied = await Promise.all(migrations.map((migration) => migration.applied));
  expect(await stopTraffic()).toEqual(ALL_SERVED);
  expect(applied.map((names) => names.length).sort()).toEqual([0, tables.length]);
  expect(migrations.map(({ messages }) => messages.length)).toEqual([1, 1]);
  expect(await extraColumns(service.sql)).toHaveLength(tables.length);
});

test("in a deadlock the migration loses, and the other transaction goes on", async () => {
  const service = await startService();
  const directory = migrationsWith(addColumn("project_limits"), "select pg_sleep(0.2)", addColumn("usage_writers"));
  const { applied, messages } = await service.sql.begin(async (sql) => {
    await read("usage_writers")(sql);
    const migration = await startMigration(service.url, directory);
    const taken = () => service.sql`
      select from pg_locks where relation = 'strathon_auth.project_limits'::regclass and mode = 'AccessExclusiveLock'
        and database = (select oid from pg_database where datname = current_database())`;
    await expect.poll(taken, { interval: 10 }).toHaveLength(1);
    await read("project_limits")(sql);
    return migration;
  });
  expect([(await applied).length, messages.length]).toEqual([3, 1]);
});

test("a migration that locks tables in the opposite order to the traffic gets through", async () => {
  const service = await startService();
  const stopTraffic = await startTraffic(service);
  const tables = ["limit_counters", "stamps", "project_limits", "api_keys"];
  const { applied } = await startMigration(service.url, migrationsWith(...tables.map(addColumn)));
  expect(await applied).toHaveLength(tables.length);
  expect(await stopTraffic()).toEqual(ALL_SERVED);
});

test("`serve` logs that it waits, `migrate` says so on stderr, and a signal stops the wait", async () => {
  const { url, sql } = await createDatabase();
  const directory = tempDir();
  for (const name of FILES.slice(0, 5)) cpSync(join(MIGRATIONS, name), join(directory, name));
  await migrate(await connectAsService(url), directory);
  const commit = await holdTransaction(sql, (held) => held`lock table strathon_auth.api_keys in row exclusive mode`);
  const env = {
    DATABASE_URL: url,
    STRATHON_AUTH_HOST: "127.0.0.1",
    STRATHON_AUTH_PORT: "0",
    STRATHON_SEED_DEV_KEY: "true",
  };
  const [serve, command] = ["serve", "migrate"].map((name) => start(process.execPath, [MAIN, name], { env }));
  await Promise.all([serve.says(/"level":"warn".*giving way/), command.says(/giving way/)]);

  const { code, stdout, stderr } = await command.stop("SIGINT");
  expect([code, stdout, stderr.match(WAITING).length]).toEqual([1, "", 1]);
  expect(stderr).toContain("stopped by SIGINT");
  expect(await sql`select from strathon_auth.migrations`).toHaveLength(5);

  await commit();
  expect(await (await whenListening(serve)).status(DEV_KEY)).toBe(200);
  expect(serve.stdout.match(WAITING)).toHaveLength(1);
});
