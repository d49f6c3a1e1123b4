import { createHash, randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { createDatabase, dump } from "./support/database.js";
import { cli, ROOT } from "./support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, DEV_KEY_ID, randomKey, startService } from "./support/service.js";

async function setUp({ newer = true } = {}) {
  const [service, { url, sql }] = await Promise.all([startService({ STRATHON_SEED_DEV_KEY: "" }), createDatabase()]);
  await sql.file(`${ROOT}test/fixtures/receiver.sql`);
  if (newer) {
    await sql`alter table public.api_keys add deprecated_at timestamptz, add expires_at timestamptz, add rotated_from_id uuid, add allowed_ips text[]`;
  }
  // A role that can only read shows that nothing is written to the source.
  const reader = `reader_${randomUUID().slice(0, 8)}`;
  await sql.unsafe(
    `create role ${reader} login password 'pw'; grant select on public.projects, public.api_keys to ${reader}`,
  );
  const from = url.replace(/^postgres:\/\/[^@]+/, `postgresql+asyncpg://${reader}:pw`);

  async function addKey({ key = randomKey(), ...fields } = {}) {
    const key_hash = createHash("sha256").update(key).digest("hex");
    const row = {
      id: randomUUID(),
      project_id: DEFAULT_PROJECT,
      name: "k",
      key_hash,
      key_prefix: key.slice(0, 12),
      scopes: ["*"],
      ...fields,
    };
    await sql`insert into public.api_keys select * from jsonb_populate_record(null::public.api_keys, ${{ created_at: "2025-01-01Z", ...row }})`;
    return { id: row.id, key };
  }
  async function addProject(slug, fields) {
    const [{ id }] =
      await sql`insert into public.projects ${sql({ id: randomUUID(), name: slug, slug, ...fields })} returning id`;
    return { id, key: (await addKey({ project_id: id })).key };
  }
  const run = (...flags) => cli(["import", "--from", from, ...flags], service.env);
  return { service, sql, addKey, addProject, run };
}

test.each([true, false])("issued keys go on working, with newer columns: %s", async (newer) => {
  const { service, addKey, addProject, run } = await setUp({ newer });
  const times = { created_at: "2025-05-14T11:57:15.153470+00:00", last_used_at: "2025-06-01T00:00:00.000001+00:00" };
  const later = {
    deprecated_at: times.last_used_at,
    expires_at: "2999-01-01T00:00:00.000000+00:00",
    rotated_from_id: randomUUID(),
    allowed_ips: ["127.0.0.1"],
  };
  const fields = { name: "SDK ключ", scopes: ["traces:write", "halts:read"], ...times, ...(newer && later) };
  const [admin, full, revoked] = [await addKey(), await addKey(fields), await addKey({ revoked_at: "2025-02-02Z" })];
  await addKey({ id: DEV_KEY_ID, key: DEV_KEY });
  await addKey({ key: DEV_KEY });
  const [acme, gone] = [await addProject("acme"), await addProject("gone", { deleted_at: new Date() })];

  const before = await dump(service.sql);
  const counts =
    "Projects: 2 added, 0 deleted, 1 unchanged, 0 skipped\nKeys: 5 added, 0 revoked, 0 rotated, 0 shortened, 0 unchanged, 0 skipped\nThe dev key was left out";
  expect(await run("--dry-run")).toMatchObject({ code: 0, stdout: expect.stringContaining(counts) });
  expect(await dump(service.sql)).toBe(before);
  expect(await run()).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(counts),
    stderr: expect.stringMatching(/^Using DATABASE_URL, \S+\.\n$/),
  });

  const read = async (path) => (await service.rest("GET", path, undefined, admin.key)).json;
  expect(await read(`/v1/api_keys/${full.id}`)).toMatchObject({ id: full.id, ...fields });
  expect(await Promise.all([full.key, revoked.key, gone.key, DEV_KEY].map((key) => service.status(key)))).toEqual([
    200, 401, 401, 401,
  ]);
  expect((await service.verify(acme.key)).json.project_id).toBe(acme.id);
  const events = (await read("/v1/audit/events")).data.map(({ action, actor }) => `${actor.id} ${action}`);
  expect(events.sort()).toEqual([...Array(3).fill("import api_key.import"), ...Array(2).fill("import project.import")]);
});

test("a second run adds what is new and carries endings over, but brings nothing back", async () => {
  const { service, sql, addKey, addProject, run } = await setUp();
  const [admin, thereRevoked, hereRevoked, restored, rotated] = [
    await addKey(),
    await addKey(),
    await addKey(),
    await addKey({ revoked_at: "2025-02-02Z" }),
    await addKey(),
  ];
  const expired = await addKey({ expires_at: "2999-01-01Z" });
  const [thereDeleted, hereDeleted] = [await addProject("there"), await addProject("here")];
  await run();
  await service.rest("DELETE", `/v1/api_keys/${hereRevoked.id}`, undefined, admin.key);
  await service.rest("DELETE", "/v1/projects/here", undefined, admin.key);
  await sql`update public.api_keys set revoked_at = case when id = ${thereRevoked.id} then now() end`;
  await sql`update public.api_keys set deprecated_at = now(), expires_at = now() where id = ${rotated.id}`;
  await sql`update public.api_keys set expires_at = now() where id = ${expired.id}`;
  await sql`update public.projects set deleted_at = now() where id = ${thereDeleted.id}`;
  const [added, orphan] = [await addKey(), await addKey({ project_id: hereDeleted.id })];

  const predicted = (await run("--dry-run")).stdout;
  const { stdout } = await run();
  expect(stdout).toBe(
    "Projects: 0 added, 1 deleted, 2 unchanged, 0 skipped\nKeys: 2 added, 2 revoked, 1 rotated, 1 shortened, 4 unchanged, 0 skipped\n",
  );
  expect(predicted).toContain(stdout);
  for (const { key } of [thereRevoked, hereRevoked, restored, rotated, expired, thereDeleted, hereDeleted, orphan])
    expect(await service.status(key)).toBe(401);
  expect(await service.status(added.key)).toBe(200);
  expect((await run()).stdout).toContain("Keys: 0 added, 0 revoked, 0 rotated, 0 shortened, 10 unchanged");
});

test("a clash of slugs is reported and merges nothing, until --slug settles it", async () => {
  const { service, addProject, run } = await setUp();
  const [first, second, rival] = [await addProject("shared"), await addProject("shared"), await addProject("default")];
  const { code, stdout, stderr } = await run();
  expect([code, stdout]).toEqual([1, expect.stringContaining("Projects: 1 added, 0 deleted, 1 unchanged, 2 skipped")]);
  for (const { id, key } of [second, rival])
    expect([stderr.includes(`--slug ${id}=`), await service.status(key)]).toEqual([true, 401]);
  expect((await run("--slug", `${second.id}=shared-2`, "--slug", `${rival.id}=rival`)).code).toBe(0);
  for (const { id, key } of [first, second, rival]) expect((await service.verify(key)).json.project_id).toBe(id);
});

test.each(["before the first run", "between two runs", "here"])(
  "a project deleted %s keeps no live one out",
  async (when) => {
    const { service, sql, addKey, addProject, run } = await setUp();
    const [admin, old] = [await addKey(), await addProject("staging")];
    if (when !== "before the first run") await run();
    if (when === "here") await service.rest("DELETE", "/v1/projects/staging", undefined, admin.key);
    else await sql`update public.projects set deleted_at = now() where id = ${old.id}`;
    const live = await addProject("staging");

    const [predicted, real, again] = [await run("--dry-run"), await run(), await run()];
    expect([predicted.code, real.code, again.code, predicted.stdout.includes(real.stdout)]).toEqual([0, 0, 0, true]);
    expect((await service.verify(live.key)).json).toMatchObject({ project_id: live.id, project_slug: "staging" });
    expect(await service.status(old.key)).toBe(401);
    expect(await service.sql`select slug from strathon_auth.projects where deleted_at is not null`).toEqual([
      { slug: `staging~${old.id}` },
    ]);
  },
);

test("an allow-list entry that matches only here is reported", async () => {
  const { addKey, run } = await setUp();
  const widened = ["127.0.0.0/8", "::1/128", "2001:DB8::1", "0:0:0:0:0:0:0:1"];
  const { id } = await addKey({ allowed_ips: [...widened, "127.0.0.1", "::1", "::ffff:127.0.0.1", "office/2"] });
  await addKey({ allowed_ips: ["10.0.0.0/8"], revoked_at: "2025-02-02Z" });
  for (const flags of [["--dry-run"], []]) {
    const { code, stderr } = await run(...flags);
    const reported = [...stderr.matchAll(/key (\S+): its allow-list entry "(.*)"/g)].map(([, ...found]) => found);
    expect([code, reported]).toEqual([0, widened.map((entry) => [id, entry])]);
  }
});

test("odd rows fail closed, and spoil no others", async () => {
  const { service, sql, addKey, run } = await setUp();
  const broken = await addKey({ key_hash: "not hex" });
  const forever = await addKey({ expires_at: "infinity", allowed_ips: [], scopes: [] });
  const fenced = await Promise.all([[null], ["office"]].map((allowed_ips) => addKey({ allowed_ips })));
  await sql`
    insert into public.api_keys (id, project_id, name, key_hash, key_prefix, scopes)
    select gen_random_uuid(), ${DEFAULT_PROJECT}, 'n', upper(encode(sha256(n::text::bytea), 'hex')), 'stra_0000000', '{a:b}'
    from generate_series(1, 4500) n`;
  expect(await run()).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("Keys: 4503 added"),
    stderr: expect.stringContaining(broken.id),
  });
  expect(await Promise.all([forever, ...fenced].map(({ key }) => service.status(key)))).toEqual([200, 403, 403]);
});

test("a source that is no receiver is named as such", async () => {
  const { url } = await createDatabase();
  expect(await cli(["import", "--from", url], { DATABASE_URL: url })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("public.api_keys"),
  });
});
