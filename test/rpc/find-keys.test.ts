import { beforeAll, expect, test } from "vitest";
import { bulkKey, holdTransaction, insertBulkKeys } from "../support/database.js";
import { eventually } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { DEV_KEY, DEV_KEY_ID, inHours, randomKey, startService, UNKNOWN_ID } from "../support/service.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

const list = (query, key) => service.rest("GET", `/v1/api_keys?${new URLSearchParams(query)}`, undefined, key);
const names = async (query, key) => (await list(query, key)).json.api_keys.map(({ name }) => name).sort();
const identify = (key, ...caller) => service.rest("POST", "/v1/api_keys/identify", { key }, ...caller);

test("search takes plain text in any case and any script, a prefix, or the start of an id", async () => {
  const { api_key } = await service.project();
  const all = ["Büro ÄÖ", "οδος", "ЁЖ 🔑", "100%", "a_b", "axb", "a\\b", "(x)[.*]", "it's"];
  const [{ id, key_prefix }] = await Promise.all(all.map((name) => service.mint({ name }, api_key)));
  for (const [search, ...found] of [
    ["ÜRO äö", "Büro ÄÖ"],
    ["ΟΔΟΣ", "οδος"],
    ["ёж 🔑", "ЁЖ 🔑"],
    ["%", "100%"],
    ["A_B", "a_b"],
    ["\\", "a\\b"],
    [".*", "(x)[.*]"],
    ["'", "it's"],
    ["a.b"],
    ["stra"],
    ["Local development"],
    [key_prefix, all[0]],
    [key_prefix.slice(0, 10), all[0]],
    [id.slice(0, 8).toUpperCase(), all[0]],
  ]) {
    expect(await names({ search }, api_key), search).toEqual(found);
  }
  const page = (await list({ search: "B", limit: 3 }, api_key)).json;
  expect((await list({ search: "B", limit: 3, cursor: page.next_cursor }, api_key)).json.api_keys).toHaveLength(1);
});

test("expires_before and unused_since, which sees a use that is not yet written", async () => {
  const { api_key } = await service.project();
  const mint = (name, hours) => service.mint({ name, expires_at: hours && inHours(hours) }, api_key);
  const [, , used] = [await mint("soon", 1), await mint("later", 50), await mint("used")];
  expect(await names({ expires_before: inHours(2) }, api_key)).toEqual(["soon"]);
  await service.sql`update strathon_auth.api_keys set created_at = now() - interval '9 h' where name in ('soon', 'used')`;
  expect(await names({ unused_since: inHours(-1) }, api_key)).toEqual(["soon", "used"]);
  await service.verify(used.key);
  expect(await names({ unused_since: inHours(-1) }, api_key)).toEqual(["soon"]);
  expect(await names({ unused_since: inHours(-1), search: "later" }, api_key)).toEqual([]);
});

test("expires_after, rotated and near_limit, which a successor shares and a past window ends", async () => {
  const { api_key } = await service.project();
  // A month that began yesterday cannot end during the test.
  const limits = [
    { amount: 1000, per: "total" },
    { amount: 10, per: "month", anchor: inHours(-24).slice(0, 10) },
  ];
  const [near, far, past] = await Promise.all(
    ["near", "far", "past"].map((name) => service.mint({ name, limits }, api_key)),
  );
  for (const [{ key }, cost] of [
    [near, 8],
    [far, 7],
    [past, 10],
  ])
    await service.verify(key, `?cost=${cost}`);
  await service.sql`update strathon_auth.limit_counters set resets_at = now() where meter_id = ${past.id} and per = 'month'`;
  await service.rest("POST", `/v1/api_keys/${near.id}/rotate`, { grace_period_hours: 1 }, api_key);
  expect(await names({ near_limit: true }, api_key)).toEqual(["near", "near"]);
  expect(await names({ rotated: true, expires_after: inHours(0.5) }, api_key)).toEqual(["near"]);
  expect(await names({ expires_after: inHours(2) }, api_key)).toEqual(["far", "first key", "near", "past"]);
});

test("a whole list is valid JSON when its first page is empty", async () => {
  const { id: projectId, api_key } = await service.project();
  await insertBulkKeys(service.sql, 101, { projectId, createdAt: service.sql`now() - n * interval '1 day'` });
  const requests = Array.from({ length: 100 }, (_, n) => ({ key: bulkKey(n + 1) }));
  await rpcClient("connect-json", service.origin)("BatchVerifyKeys", { requests });
  expect(await names({ unused_since: inHours(-1) }, api_key)).toEqual(["bulk 101"]);
});

test("a list that runs out of time gets a longer second try", async () => {
  const commit = await holdTransaction(service.sql, (sql) => sql`lock table strathon_auth.audit_events`);
  const listing = names({ search: "Local development" });
  await eventually(async () => {
    const patient = await service.sql`
      select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'
        and query like '%as created_by%' and query_start < now() - interval '2 s'`;
    expect(patient).toHaveLength(1);
  }).finally(commit);
  expect(await listing).toEqual(["Local development"]);
});

test("created_by names whoever created, rotated or made a project", async () => {
  const [minter, other] = [await service.mint({ scopes: ["*"] }), await service.mint({ scopes: ["*"] })];
  const child = await service.mint({ name: "child" }, minter.key);
  const successor = (await service.rest("POST", `/v1/api_keys/${child.id}/rotate`, {}, other.key)).json;
  await service.rest("POST", "/v1/projects", { name: "n", slug: "made" }, minter.key);
  const stored = async (id) => (await service.rest("GET", `/v1/api_keys/${id}`)).json.created_by;
  expect([child.created_by, successor.created_by]).toEqual([minter.id, other.id]);
  expect(await Promise.all([child.id, successor.id, DEV_KEY_ID].map(stored))).toEqual([minter.id, other.id, null]);
  expect(await names({ created_by: minter.id.toUpperCase() })).toEqual(["child"]);
  expect(await names({ created_by: [minter.id, other.id, UNKNOWN_ID].join() })).toEqual(["child", "child"]);
  expect(await names({ created_by: minter.id, all_projects: true })).toEqual(["child", "first key"]);
});

test.each([
  { search: "\0" },
  { search: "x".repeat(201) },
  { search: DEV_KEY },
  { expires_before: "soon" },
  { unused_since: "0001-01-01" },
  { created_by: "me" },
  { created_by: "" },
  { project_id: "" },
  { all_projects: true },
])("%j is refused by name", async (query) => {
  const { status, json } = await list(query);
  expect([status, json.detail.split(":")[0]]).toEqual([400, Object.keys(query)[0]]);
});

test("identify finds a key in any state, only where the caller may look, and is no use of it", async () => {
  const [tenant, deleted] = [await service.project(), await service.project()];
  const keys = await Promise.all([1, 2, 3, 4].map(() => service.mint({}, tenant.api_key)));
  await service.sql`update strathon_auth.api_keys set disabled = id = ${keys[1].id},
    revoked_at = case when id = ${keys[2].id} then now() end, expires_at = case when id = ${keys[3].id} then now() end
    where project_id = ${tenant.id}`;
  for (const { id, key } of keys) {
    const found = [(await identify(` ${key}\n`)).json, (await identify(key, tenant.api_key)).json];
    const stored = (await service.rest("GET", `/v1/api_keys/${id}`, undefined, tenant.api_key)).json;
    expect([...found, stored.last_used_at]).toEqual([stored, stored, null]);
  }
  await service.sql`update strathon_auth.projects set deleted_at = now() where id = ${deleted.id}`;
  expect((await identify(deleted.api_key)).json.revoked_at).not.toBeNull();

  const { key } = keys[0];
  const unknown = [randomKey(), key.slice(0, 12), key.slice(0, 12) + randomKey().slice(12), "no key"].map((each) =>
    identify(each),
  );
  for (const answer of [
    ...unknown,
    identify(DEV_KEY, tenant.api_key),
    identify(key, DEV_KEY, { "strathon-project": "default" }),
  ]) {
    expect(await answer).toMatchObject({ status: 404, json: { detail: "API key not found" } });
  }
  expect((await identify(undefined)).json.detail).toBe("key: must not be empty");
});

test("a project counts the keys that are not revoked", async () => {
  const { slug, api_key } = await service.project();
  const [{ id }] = [await service.mint({}, api_key), await service.mint({}, api_key)];
  await service.rest("DELETE", `/v1/api_keys/${id}`, undefined, api_key);
  const path = `/v1/projects/${slug}`;
  const answers = [await service.rest("GET", path), await service.rest("PATCH", path, { name: null, limits: null })];
  const listed = (await service.rest("GET", "/v1/projects")).json.data.find((project) => project.slug === slug);
  for (const project of [listed, ...answers.map(({ json }) => json)])
    expect(project).toMatchObject({ name: "Test", resource_counts: { api_keys: 2 } });
});

test("what clients of the Strathon receiver send", async () => {
  for (const expires_at of [4102444800, 4102444800000, "4102444800", "4102444800000.0"]) {
    expect((await service.mint({ expires_at })).expires_at).toBe("2100-01-01T00:00:00.000000+00:00");
  }
  for (const expires_at of [1, -4102444800, 1e300, true]) {
    expect((await service.rest("POST", "/v1/api_keys", { name: "n", expires_at })).json.detail).toMatch(
      /^expires_at: /,
    );
  }
  const { id, limits } = await service.mint({ name: "kept", limits: [{ amount: "5", per: "day" }] });
  const changed = await service.rest("PATCH", `/v1/api_keys/${id}`, { name: null, expires_at: 4102444800.5 });
  expect([limits[0].amount, changed.json.name, changed.json.expires_at]).toEqual([
    5,
    "kept",
    "2100-01-01T00:00:00.500000+00:00",
  ]);
  const rotate = (grace_period_hours) => service.rest("POST", `/v1/api_keys/${id}/rotate`, { grace_period_hours });
  expect((await Promise.all(["", " ", "0x18", "24"].map(rotate))).map(({ status }) => status)).toEqual([
    400, 400, 400, 201,
  ]);
  const { expires_at } = (await service.rest("GET", `/v1/api_keys/${id}`)).json;
  expect(Math.round((Date.parse(expires_at) - Date.now()) / 3_600_000)).toBe(24);
});
