import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { connectTo, createDatabase } from "../support/database.js";
import { cli, eventually, freePort, MAIN, must, ROOT, start } from "../support/process.js";
import { load, randomKey, startReplica } from "../support/service.js";
import { accepting, blocks, NOBODY, openDir, PATH } from "./tools.js";

const POSTGRES_15 = "/usr/lib/postgresql/15/bin";

/** Runs the shell examples of docs/backups.md that match `pattern`. */
function runExamples(pattern, cwd, env) {
  const script = blocks("docs/backups.md", "sh")
    .filter((text) => pattern.test(text))
    .join("")
    .replaceAll("npx strathon-auth", `"${process.execPath}" "${MAIN}"`);
  return must("bash", ["-euc", script], { cwd, env: { PATH: `${POSTGRES_15}:${PATH}`, ...env } });
}

/** Every kind of statement that the service sends, from two replicas at once. */
async function exercise(url) {
  const [one, two] = await Promise.all([startReplica(url), startReplica(url)]);
  const project = await one.project();
  const admin = (await cli(["bootstrap", "--project", project.slug], one.env)).stdout.trim();
  const junk = load(4, () => two.status(randomKey()));
  await Promise.all(
    Array.from({ length: 10 }, async () => {
      const call = async (...request) => (await one.rest(request[0], request[1], request[2], admin)).status;
      const { id, key } = await one.mint({ expires_at: "2999-01-01" }, admin);
      expect(await two.status(key)).toBe(200);
      expect(await call("PATCH", `/v1/api_keys/${id}`, { metadata: { a: "b" } })).toBe(200);
      expect(await call("POST", `/v1/api_keys/${id}/rotate`)).toBe(201);
      expect(await call("DELETE", `/v1/api_keys/${id}`)).toBe(204);
      expect(await two.status(key)).toBe(401);
      expect(await call("GET", "/v1/api_keys")).toBe(200);
      expect(await call("GET", `/v1/audit/events?filter=${encodeURIComponent('occurred_at ge "2020-01-01"')}`)).toBe(
        200,
      );
      await eventually(async () =>
        expect((await one.rest("GET", `/v1/api_keys/${id}`, undefined, admin)).json.last_used_at).not.toBeNull(),
      );
    }),
  );
  expect((await two.rest("DELETE", `/v1/projects/${project.slug}`)).status).toBe(204);
  expect(new Set((await junk.stop()).map(({ value }) => value))).toEqual(new Set([401]));
  expect(one.stdout + two.stdout).not.toContain('"error"');

  const source = await createDatabase();
  await source.sql.file(`${ROOT}test/fixtures/receiver.sql`);
  await source.sql`insert into public.api_keys select gen_random_uuid(), id, 'n', repeat('0', 64), 'stra_0000000', '{*}' from public.projects`;
  expect((await cli(["import", "--from", source.url], one.env)).stdout).toContain("Keys: 1 added");
  return one;
}

test("through PgBouncer in transaction mode, with no special setting", async () => {
  const { port: upstream, password, pathname } = new URL((await createDatabase()).url);
  const [directory, port] = [openDir(), await freePort()];
  writeFileSync(join(directory, "users"), `"postgres" "${password}"\n`);
  writeFileSync(
    join(directory, "pgbouncer.ini"),
    `[databases]\npooled = host=127.0.0.1 port=${upstream} dbname=${pathname.slice(1)}
[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users
pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n`,
  );
  await accepting(port, start("pgbouncer", ["pgbouncer.ini"], { env: { PATH }, cwd: directory, ...NOBODY }));
  await exercise(`postgres://postgres:${password}@127.0.0.1:${port}/pooled`);
});

test("on Postgres 15 with odd defaults, as a plain role, and restored both ways by a role that owns only the schema", async () => {
  const [cwd, port] = [openDir(), await freePort()];
  await must(`${POSTGRES_15}/initdb`, ["-D", "data", "-U", "postgres", "-E", "UTF8", "--no-sync"], { cwd, ...NOBODY });
  const settings = [
    "unix_socket_directories=",
    "timezone=Asia/Kolkata",
    "datestyle=German",
    "default_transaction_isolation=serializable",
  ];
  start(
    `${POSTGRES_15}/postgres`,
    ["-D", "data", "-h", "127.0.0.1", "-p", port, ...settings.flatMap((setting) => ["-c", setting])],
    { cwd, ...NOBODY },
  );
  const url = (role, database) => `postgres://${role}@127.0.0.1:${port}/${database}`;
  const sql = connectTo(url("postgres", "postgres"));
  await eventually(() => sql`create role app login`);
  await sql`create database live owner app`;
  for (const name of ["from_dump", "from_backup"]) {
    await sql`create database ${sql(name)}`;
    await connectTo(url("postgres", name))`create schema strathon_auth authorization app`;
  }
  const service = await exercise(url("app", "live"));

  const { key } = await service.mint();
  for (const [name, examples] of Object.entries({ from_dump: /auth\.dump/, from_backup: /auth\.backup/ })) {
    await runExamples(examples, cwd, { DATABASE_URL: url("app", "live"), NEW_DATABASE_URL: url("app", name) });
    const restored = await startReplica(url("app", name));
    expect(await restored.status(key)).toBe(200);
    expect((await restored.rest("GET", "/v1/audit/events")).json).toEqual(
      (await service.rest("GET", "/v1/audit/events")).json,
    );
  }
});

test("the docs' commands back up a running embedded database, and move it to another Postgres", async () => {
  const [cwd, embedded] = [tempDir(), { STRATHON_AUTH_DATA_DIR: tempDir() }];
  const service = await startReplica(undefined, embedded);
  const { key } = await service.mint();
  const [copy, moved] = [await createDatabase(), await createDatabase()];
  await runExamples(/auth\.backup/, cwd, { ...embedded, NEW_DATABASE_URL: copy.url });
  expect(await service.status(key)).toBe(200);
  await service.stop();
  await runExamples(/move\.backup/, cwd, { ...embedded, NEW_DATABASE_URL: moved.url });
  for (const { url } of [copy, moved]) expect(await (await startReplica(url)).status(key)).toBe(200);
});
