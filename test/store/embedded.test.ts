import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { isRunning, postmasterPid } from "../support/cluster.js";
import { cli, eventually, MAIN, start } from "../support/process.js";
import { whenListening } from "../support/service.js";

function embedded() {
  // Inside a private directory, as under a home.
  const dataDir = join(tempDir(), "a home", "data");
  const env = { STRATHON_AUTH_DATA_DIR: dataDir, STRATHON_AUTH_PORT: "0", STRATHON_SEED_DEV_KEY: "true" };
  return {
    dataDir,
    env,
    serve: (options) => whenListening(start(process.execPath, [MAIN, "serve"], { env, ...options })),
  };
}

test("data outlives Ctrl-C, SIGKILL and SIGTERM, and a clean stop leaves no Postgres", async () => {
  const { dataDir, serve } = embedded();
  const first = await serve({ detached: true });
  const { id, key } = await first.mint();
  await first.verify(key);
  const pid = postmasterPid(dataDir);
  process.kill(-first.child.pid, "SIGINT");
  expect((await first.exited).code).toBe(0);
  await eventually(() => expect(isRunning(pid)).toBe(false));

  const second = await serve();
  expect((await second.rest("GET", `/v1/api_keys/${id}`)).json.last_used_at).not.toBeNull();
  const later = await second.mint();
  await second.stop("SIGKILL");

  const third = await serve();
  const orphan = postmasterPid(dataDir);
  expect([await third.status(key), await third.status(later.key)]).toEqual([200, 200]);
  expect((await third.stop()).code).toBe(0);
  await eventually(() => expect(isRunning(orphan)).toBe(false));
  for (const path of [dataDir, join(dataDir, "postgres/password")]) expect(statSync(path).mode & 0o077).toBe(0);
});

test("commands share the database, and the last one out stops it", async () => {
  const { dataDir, env, serve } = embedded();
  const [service, ...early] = await Promise.all([serve(), cli(["bootstrap"], env), cli(["bootstrap"], env)]);
  const beside = await cli(["bootstrap"], env);
  expect((await cli(["serve"], { ...env, STRATHON_AUTH_PORT: String(service.port) })).stderr).toContain("taken");
  for (const { stdout, stderr } of [...early, beside]) expect(await service.status(stdout.trim()), stderr).toBe(200);

  await service.stop();
  expect(await cli(["bootstrap"], env)).toMatchObject({
    code: 0,
    stderr: `Using the embedded database in ${dataDir}.\n`,
  });
  expect([readdirSync(dataDir), readdirSync(join(dataDir, "postgres/data")).includes("postmaster.pid")]).toEqual([
    ["postgres"],
    false,
  ]);
});

test("a Postgres that is killed comes back", async () => {
  const { dataDir, serve } = embedded();
  const service = await serve();
  const { key } = await service.mint();
  const pid = postmasterPid(dataDir);
  process.kill(pid, "SIGKILL");
  await eventually(async () => {
    expect(postmasterPid(dataDir)).not.toBe(pid);
    expect(await service.status(key)).toBe(200);
  }, 30_000);
  expect((await service.stop()).code).toBe(0);
});

test("a new database is announced, and data of another major version is refused by name", async () => {
  const { dataDir, env } = embedded();
  expect((await cli(["bootstrap"], env)).stderr).toContain(`database in ${dataDir}. It is new`);
  writeFileSync(join(dataDir, "postgres/data/PG_VERSION"), "17\n");
  expect(await cli(["serve"], env)).toMatchObject({ code: 1, stderr: expect.stringContaining("from Postgres 17") });
});
