import { createHash } from "node:crypto";
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { migrate } from "../../src/store/migrate.js";
import { tempDir } from "../support/cleanup.js";
import { connectAsService, createDatabase } from "../support/database.js";
import { cli, ROOT } from "../support/process.js";
import { DEV_KEY, startReplica } from "../support/service.js";

const FILES = readdirSync(join(ROOT, "migrations")).sort();

// A new migration adds a line here, and rows for what it adds in fixtures/levels/.
const LANDED = {
  "0001_keys.sql": "25f2ef92496071cc",
  "0002_audit.sql": "67c52e831e33ce54",
  "0003_stamps.sql": "63b2f8381e51967c",
  "0004_usage.sql": "70c4860418a318c7",
  "0005_limits.sql": "c6695422c82b5b38",
  "0006_operators.sql": "950168b0adc4c13e",
  "0007_project_stamps.sql": "d7ae1909b502fd62",
  "0008_usage_log.sql": "2e682788396c7ca8",
  "0009_project_pages.sql": "3b46572fdde2b468",
  "0010_periods.sql": "fcf9620f9b9b4e34",
  "0011_spending.sql": "fa615ee76451132d",
  "0012_project_settings.sql": "ddc1685336c3e3be",
  "0013_key_sources.sql": "9c7b082abb5cd8be",
  "0014_sealed_log.sql": "1595729b2825b678",
  "0015_streams.sql": "5d1c9a3be8b2b720",
  "0016_notices.sql": "1e2d8a815290b04a",
  "0017_refusals.sql": "1ad58cc1e6ae1006",
};

function migrationsUpTo(level) {
  const directory = tempDir();
  for (const name of FILES.slice(0, level)) copyFileSync(join(ROOT, "migrations", name), join(directory, name));
  return directory;
}

async function migrateFrom(directory, url) {
  return migrate(await connectAsService(url), directory);
}

test("a landed migration never changes", () => {
  const digest = (name) =>
    createHash("sha256")
      .update(readFileSync(join(ROOT, "migrations", name)))
      .digest("hex")
      .slice(0, 16);
  expect(FILES.map((name) => Number.parseInt(name, 10))).toEqual(FILES.map((_, index) => index + 1));
  expect(Object.fromEntries(FILES.map((name) => [name, digest(name)]))).toEqual(LANDED);
});

test.each(FILES.map((_, index) => index + 1))("a populated database of level %i opens whole", async (level) => {
  const { url, sql } = await createDatabase();
  for (let reached = 1; reached <= level; reached++) {
    await migrateFrom(migrationsUpTo(reached), url);
    await sql.file(join(ROOT, `test/fixtures/levels/${reached}.sql`));
  }
  const service = await startReplica(url);
  const [working, revoked] = ["stra_working", "stra_revoked"].map((prefix) => prefix.padEnd(48, "k"));
  const read = async (path, key = working) => (await service.rest("GET", path, undefined, key)).json;

  expect((await read("/v1/api_keys?include_revoked=1")).api_keys).toMatchObject([
    {
      name: "working",
      created_at: "2026-01-03T00:00:00.000001+00:00",
      expires_at: "2999-01-01T00:00:00.000000+00:00",
      rotated_from_id: "20000000-0000-4000-8000-000000000001",
      allowed_ips: ["127.0.0.0/8"],
      metadata: { plan: "pro" },
    },
    {
      name: "revoked",
      disabled: true,
      last_used_at: "2026-01-03T12:00:00.000000+00:00",
      deprecated_at: "2026-01-03T00:00:00.000000+00:00",
    },
  ]);
  expect((await read("/v1/projects/old-project", DEV_KEY)).name).toBe("Ünïcode");
  expect((await read("/v1/audit/events")).data).toMatchObject(
    level < 2 ? [] : [{ action: "api_key.revoke", request_id: "req-1" }],
  );
  expect((await read("/v1/usage/keys")).data).toMatchObject(
    level < 4 ? [] : [{ name: "revoked", accepted: 12, cost: 14 }],
  );
  expect([await service.status(working), await service.status(revoked)]).toEqual([200, 401]);
  expect((await service.verify(working)).json.limits?.map(({ remaining }) => remaining)).toEqual(
    level < 5 ? undefined : [58, 898],
  );
  expect((await read("/v1/usage/periods")).data).toMatchObject(
    level < 10 ? [] : [{ amount: 500, used: 77, closed: true }],
  );
  const repeat = await service.rest("POST", "/v1/api_keys", { name: "n" }, working, { "idempotency-key": "earlier" });
  expect(repeat.status).toBe(level < 6 ? 201 : 409);
});

test("replicas start together on an empty database, beside a receiver's tables", async () => {
  const { url, sql } = await createDatabase();
  await sql`create table public.api_keys (theirs text)`;
  const replicas = await Promise.all([1, 2, 3, 4].map(() => startReplica(url)));
  expect(replicas.filter(({ stdout }) => stdout.includes("migrated"))).toHaveLength(1);
  for (const replica of replicas) expect(await replica.status(DEV_KEY)).toBe(200);
  expect(await sql`select from strathon_auth.audit_events`).toHaveLength(1);
});

test("`migrate` migrates and seeds nothing, and a newer database is refused", async () => {
  const { url, sql } = await createDatabase();
  const env = { DATABASE_URL: url, STRATHON_SEED_DEV_KEY: "true" };
  expect(await cli(["migrate"], env)).toMatchObject({
    code: 0,
    stderr: expect.stringContaining(`no earlier keys.\nApplied ${FILES.join(", ")}.\n`),
  });
  expect(await cli(["migrate"], env)).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^Using \S+ \S+\nThe database is up to date\.\n$/),
  });
  expect(await sql`select from strathon_auth.api_keys`).toHaveLength(0);
  await sql`insert into strathon_auth.migrations (level) values (${FILES.length + 1})`;
  expect(await cli(["serve"], env)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/newer.*Upgrade strathon-auth\n$/),
  });
});

test("a migration that fails leaves nothing behind", async () => {
  const { url, sql } = await createDatabase();
  const directory = migrationsUpTo(1);
  writeFileSync(join(directory, "0002_broken.sql"), "select 1 / 0");
  await expect(migrateFrom(directory, url)).rejects.toThrow("division by zero");
  expect(await sql`select from pg_namespace where nspname = 'strathon_auth'`).toHaveLength(0);
});
