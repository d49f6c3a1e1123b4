import { createHash } from "node:crypto";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { DEFAULT_PROJECT, DEV_KEY, DEV_KEY_ID, http, inHours, startService } from "../support/service.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

const list = (query) => service.rest("GET", `/v1/audit/events?${new URLSearchParams(query)}`);
const actions = async (filter) => (await list({ filter })).json.data.map(({ action }) => action);

test("a key's life is recorded with its actor and states, and without its digest", async () => {
  const headers = { "user-agent": "deploy/1.0", "x-request-id": "req-7" };
  const { json: key } = await http(service.origin, "POST", "/v1/api_keys", {
    key: DEV_KEY,
    body: { name: "one" },
    headers,
  });
  await service.rest("PATCH", `/v1/api_keys/${key.id}`, { name: "two" });
  const { json: next } = await service.rest("POST", `/v1/api_keys/${key.id}/rotate`);
  await service.rest("DELETE", `/v1/api_keys/${key.id}`);

  const { json, text } = await list({ filter: `resource_id eq "${key.id.toUpperCase()}"` });
  expect(json.data).toMatchObject([
    { action: "api_key.revoke", before_state: { revoked_at: null }, after_state: { revoked_at: expect.any(String) } },
    {
      action: "api_key.rotate",
      before_state: { deprecated_at: null },
      after_state: { deprecated_at: expect.any(String) },
    },
    { action: "api_key.update", before_state: { name: "one" }, after_state: { name: "two" } },
    {
      action: "api_key.create",
      project_id: DEFAULT_PROJECT,
      actor: { type: "api_key", id: DEV_KEY_ID, display: "Local development" },
      resource: { type: "api_key", id: key.id },
      request_id: "req-7",
      source_ip: "127.0.0.1",
      user_agent: "deploy/1.0",
      before_state: null,
      after_state: { key_prefix: key.key_prefix, created_at: key.created_at },
    },
  ]);
  expect(await actions(`resource_id eq "${next.id}"`)).toEqual(["api_key.create"]);
  expect((await service.rest("GET", `/v1/audit/events/${json.data[0].id}`)).json).toEqual(json.data[0]);
  expect(text).not.toContain(createHash("sha256").update(key.key).digest("hex"));
});

test("a project's life is recorded in the default project", async () => {
  const { id, slug } = await service.project();
  await service.rest("PATCH", `/v1/projects/${slug}`, { name: "renamed" });
  await service.rest("DELETE", `/v1/projects/${slug}`);
  expect(await actions(`resource_id eq "${id}"`)).toEqual(["project.delete", "project.update", "project.create"]);
});

test("filter clauses combine, and times are exact", async () => {
  const { id, key } = await service.mint({ scopes: ["api_keys:write"] });
  await service.mint({}, key);
  const [{ occurred_at }] = (await list({ filter: `actor_id eq "${id}"` })).json.data;
  expect(
    await actions(`actor_id eq "${id}" AND action eq 'api_key.create' and occurred_at ge "${occurred_at}"`),
  ).toHaveLength(1);
  expect(await actions(`actor_id eq "${id}" and occurred_at lt "${occurred_at}"`)).toEqual([]);
  expect(await actions(`occurred_at ge "${inHours(1)}"`)).toEqual([]);
  expect(await actions(`action eq "x' or '1'='1"`)).toEqual([]);
});

test("random filters select what a simple model does", async () => {
  const { api_key } = await service.project();
  const { id } = await service.mint({}, api_key);
  await service.rest("PATCH", `/v1/api_keys/${id}`, { name: "n" }, api_key, { "x-request-id": "Req_1" });
  await service.sql`
    insert into strathon_auth.audit_events (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id)
    select project_id, 'project.import', 'system', 'import', 'n', 'project', project_id from strathon_auth.api_keys where id = ${id}`;
  const read = (filter) =>
    service.rest("GET", `/v1/audit/events?${new URLSearchParams({ filter })}`, undefined, api_key);
  const events = (await read("")).json.data.map(({ actor, resource, ...event }) => ({
    ...event,
    ...{ actor_id: actor.id, actor_type: actor.type, resource_id: resource.id, resource_type: resource.type },
  }));
  expect(events.map((event) => `${event.action_category} ${event.outcome}`)).toEqual([
    "project allow",
    ...Array(3).fill("api_key allow"),
  ]);

  const orderings = {
    eq: (a, b) => a === b,
    gt: (a, b) => a > b,
    ge: (a, b) => a >= b,
    lt: (a, b) => a < b,
    le: (a, b) => a <= b,
  };
  const tests = {
    ...orderings,
    co: (a, b) => a.includes(b),
    sw: (a, b) => a.startsWith(b),
    ew: (a, b) => a.endsWith(b),
  };
  const fields =
    "id action action_category outcome actor_id actor_type resource_type resource_id request_id source_ip occurred_at";
  const cuts = [(text) => text, (text) => text.slice(0, 3), (text) => text.slice(-3), () => "%", () => '"\\'];
  const comparison = fc
    .tuple(
      ...[fields.split(" "), [...Object.keys(tests), "ne"], events, cuts].map((choices) => fc.constantFrom(...choices)),
    )
    .filter(
      ([field, operator, , cut]) =>
        field !== "occurred_at" || (cut === cuts[0] && !["co", "sw", "ew"].includes(operator)),
    )
    .map(([field, operator, source, cut]) => {
      const value = cut(source[field] ?? "");
      const holds = (event) =>
        operator === "ne" ? event[field] !== value : event[field] !== null && tests[operator](event[field], value);
      return { text: `${field} ${operator} ${JSON.stringify(value)}`, holds };
    });
  const joined = (word, method, part) =>
    fc.array(part, { minLength: 1, maxLength: 2 }).map((parts) => ({
      text: parts.map(({ text }) => text).join(word),
      holds: (event) => parts[method](({ holds }) => holds(event)),
    }));
  const expression = (term) => joined(" OR ", "some", joined(" and ", "every", term));
  const negated = (inner) =>
    inner.map(({ text, holds }) => ({ text: `not(${text})`, holds: (event) => !holds(event) }));
  const grouped = expression(comparison).map(({ text, holds }) => ({ text: `(${text})`, holds }));
  const filters = expression(fc.oneof(comparison, grouped, negated(expression(comparison))));
  const property = fc.asyncProperty(filters, async ({ text, holds }) => {
    expect((await read(text)).json.data.map(({ id }) => id)).toEqual(events.filter(holds).map(({ id }) => id));
  });
  await fc.assert(property, { seed: 20261221, numRuns: 300 });
});

test.each([
  'action = "x"',
  "action eq x",
  "action pr",
  'name eq "x"',
  'occurred_at sw "2026"',
  'occurred_at ge "03/04/2027"',
  'action eq "x" action eq "y"',
  'action eq "x" and',
  '(action eq "x"',
  'action eq "x")',
  'action eq "x',
  "action eq '",
  `action eq "${"\n".repeat(200)}`,
  'action eq "\0"',
  'action eq "\\u0000"',
  `${"(".repeat(11)}action eq "x"${")".repeat(11)}`,
  `${"not ".repeat(11)}action eq "x"`,
  Array(51).fill('action eq "x"').join(" or "),
])("the filter %j is refused", async (filter) => {
  expect(await list({ filter })).toMatchObject({ status: 400, json: { detail: expect.stringMatching(/^filter: /) } });
});

test.each([
  "update strathon_auth.audit_events set action = 'x'",
  "delete from strathon_auth.audit_events",
  "truncate strathon_auth.audit_events",
])("the table refuses: %s", (statement) => expect(service.sql.unsafe(statement)).rejects.toThrow("append-only"));

test("a change whose audit row fails is rolled back", async () => {
  const { id, key } = await service.mint();
  const project = await service.project();
  const state = () => service.sql`
    select k::text from strathon_auth.api_keys k union all select p::text from strathon_auth.projects p order by 1`;
  const before = await state();
  await service.sql`alter table strathon_auth.audit_events add constraint broken check (false) not valid`;
  defer(() => service.sql`alter table strathon_auth.audit_events drop constraint broken`);

  for (const call of [
    ["POST", "/v1/api_keys", { name: "n" }],
    ["PATCH", `/v1/api_keys/${id}`, { name: "n" }],
    ["POST", `/v1/api_keys/${id}/rotate`],
    ["DELETE", `/v1/api_keys/${id}`],
    ["POST", "/v1/projects", { name: "n", slug: "unaudited" }],
    ["PATCH", `/v1/projects/${project.slug}`, { name: "n" }],
    ["DELETE", `/v1/projects/${project.slug}`],
  ]) {
    expect(await service.rest(...call)).toMatchObject({ status: 500, json: { detail: "internal error" } });
  }
  expect(await state()).toEqual(before);
  expect(await service.status(key)).toBe(200);
});
