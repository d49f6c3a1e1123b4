import { createHash, randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { lockLiveKey } from "../../src/store/live-keys.js";
import { lockProject } from "../../src/store/transaction.js";
import { createDatabase, dump, holdTransaction, writesBlocked } from "../support/database.js";
import { cli, eventually, ROOT } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, DEV_KEY_ID, randomKey, startService } from "../support/service.js";

/** Makes a source, and a service to import it into unless one is given. */
async function setUp({ newer = true, into = startService({ STRATHON_SEED_DEV_KEY: "" }) } = {}) {
  const [service, { url, sql }] = await Promise.all([into, createDatabase()]);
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
  const deleteKey = ({ id }) => sql`delete from public.api_keys where id = ${id}`;
  const statuses = (...keys) => Promise.all(keys.map(({ key }) => service.status(key)));
  return { service, url, sql, addKey, addProject, deleteKey, statuses, run };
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

test("a key whose row is deleted is revoked, and keys from elsewhere are not", async () => {
  const { service, url, addKey, deleteKey, statuses, run } = await setUp();
  const other = await setUp({ into: service });
  const [admin, deleted, foreign] = [await addKey(), await addKey(), await other.addKey()];
  await Promise.all([run(), other.run()]);
  const [native, copied] = [await service.mint({}, admin.key), await service.mint({}, admin.key)];
  await addKey({ id: copied.id, key: copied.key });
  await run();
  await Promise.all([deleted, copied].map(deleteKey));

  const before = await service.sql`select * from strathon_auth.api_keys order by id`;
  const predicted = await run("--dry-run");
  expect(await service.sql`select * from strathon_auth.api_keys order by id`).toEqual(before);
  expect(await statuses(deleted)).toEqual([200]);
  // The same database under another role, password and host name.
  const real = await cli(["import", "--from", url.replace("127.0.0.1", "localhost")], service.env);
  expect(await statuses(deleted, admin, foreign, native, copied)).toEqual([401, 200, 200, 200, 200]);
  for (const { code, stdout, stderr } of [predicted, real]) {
    expect([code, stdout]).toEqual([0, expect.stringContaining("Keys: 0 added, 1 revoked")]);
    expect(stderr.match(/^key .*/gm)).toEqual([expect.stringContaining(`${deleted.id}: its row was deleted`)]);
  }
  expect((await run()).stdout).toContain("Keys: 0 added, 0 revoked");
  const events = (await service.rest("GET", "/v1/audit/events", undefined, admin.key)).json.data;
  expect(events.filter(({ action }) => action === "api_key.revoke")).toMatchObject([
    { actor: { type: "system", id: "import" }, resource: { id: deleted.id } },
  ]);
});

test.each(["revoked", "deleted"])("a busy key cannot put off its end, when it is %s at the source", async (how) => {
  const { service, sql, addKey, deleteKey, statuses, run } = await setUp();
  const [busy, idle, kept] = [await addKey(), await addKey(), await addKey()];
  await run();
  for (const key of [busy, idle]) {
    await (how === "deleted"
      ? deleteKey(key)
      : sql`update public.api_keys set revoked_at = now() where id = ${key.id}`);
  }
  // This stands for a write by the key that is under way. A real one would time out while the import starts.
  const commit = await holdTransaction(service.sql, async (held) => {
    await lockProject({ sql: held }, DEFAULT_PROJECT, "act");
    await lockLiveKey({ sql: held }, busy.id);
  });
  const importing = run();
  await writesBlocked(service.sql, 1);
  const later = service.rest("POST", "/v1/api_keys", { name: "later" }, busy.key);
  await writesBlocked(service.sql, 2);
  await commit();
  expect(await importing).toMatchObject({ code: 0, stdout: expect.stringContaining("2 revoked") });
  expect([(await later).status, ...(await statuses(busy, idle, kept))]).toEqual([401, 401, 401, 200]);
});

test("a source with no keys left revokes nothing without --allow-empty, and a new one never does", async () => {
  const { service, sql, addKey, statuses, run } = await setUp();
  const key = await addKey();
  await sql`
    insert into public.api_keys (id, project_id, name, key_hash, key_prefix, scopes)
    select gen_random_uuid(), ${DEFAULT_PROJECT}, 'n', repeat('0', 64), 'stra_0000000', '{a:b}' from generate_series(1, 2100)`;
  await run();
  expect((await (await setUp({ into: service })).run("--allow-empty")).stdout).toContain("0 revoked");
  await sql`truncate public.api_keys`;
  await addKey({ id: DEV_KEY_ID, key: DEV_KEY });
  expect(await run()).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/ 0 revoked.* 2101 skipped/),
    stderr: expect.stringContaining("--allow-empty"),
  });
  expect(await statuses(key)).toEqual([200]);
  expect(await run("--allow-empty")).toMatchObject({ code: 0, stdout: expect.stringContaining("2101 revoked") });
  expect(await service.sql`select from strathon_auth.api_keys where revoked_at is null`).toHaveLength(0);
});

test.each(["imported with no record of the source", "restored from a dump"])(
  "keys %s are tracked from the next import on, and those already gone are reported",
  async (history) => {
    const { service, url, sql, addKey, deleteKey, statuses } = await setUp();
    const run = () => cli(["import", "--from", url], service.env);
    const [kept, early, late] = [await addKey(), await addKey(), await addKey()];
    await run();
    await deleteKey(early);
    if (history === "restored from a dump") {
      await sql`alter table public.api_keys rename to old`;
      await sql`create table public.api_keys as table public.old`;
    } else {
      await service.sql`truncate strathon_auth.key_sources`;
    }
    const { code, stderr } = await run();
    expect([code, stderr.match(/^key .*/gm)]).toEqual([0, [expect.stringContaining(`${early.id}: it is not at`)]]);
    await deleteKey(late);
    await run();
    expect(await statuses(kept, early, late)).toEqual([200, 200, 401]);
  },
);

test("an import does not revoke a key that a later import added while it ran", async () => {
  const { service, sql, addKey, statuses, run } = await setUp();
  const [old, { id: held }] = [await addKey(), await addKey()];
  await run();
  await sql`update public.api_keys set revoked_at = now() where id = ${held}`;
  // The first import waits for this key's lock, with its snapshot already taken.
  const { slow, added } = await service.sql.begin(async (tx) => {
    await tx`select from strathon_auth.api_keys where id = ${held} for update`;
    const slow = run();
    const waiting = () =>
      service.sql`select from pg_stat_activity where datname = current_database() and wait_event = 'transactionid'`;
    await eventually(async () => expect(await waiting()).toHaveLength(1), 30_000);
    await sql`update public.api_keys set revoked_at = null where id = ${held}`;
    const added = await addKey();
    expect((await run()).stdout).toContain("Keys: 1 added");
    return { slow, added };
  });
  expect(await slow).toMatchObject({ code: 0, stderr: expect.not.stringContaining(added.id) });
  expect(await statuses(old, added)).toEqual([200, 200]);
});

test("a role that cannot identify the source still imports, and is told what it misses", async () => {
  const { sql, addKey, statuses, run } = await setUp();
  const key = await addKey();
  await sql`revoke execute on function pg_control_system() from public`;
  expect(await run()).toMatchObject({ code: 0, stderr: expect.stringContaining("pg_control_system()") });
  expect(await statuses(key)).toEqual([200]);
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
