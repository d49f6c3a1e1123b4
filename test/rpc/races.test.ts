// Each race is forced: a held transaction stops the first call midway until the second is waiting behind it.
import { randomUUID } from "node:crypto";
import { beforeAll, expect, test } from "vitest";
import { holdAuditLog, holdTransaction, writesBlocked } from "../support/database.js";
import { eventually } from "../support/process.js";
import { startReplica, startService } from "../support/service.js";

let service = null;
let other = null;

beforeAll(async () => {
  service = await startService();
  other = await startReplica(service.url);
});

async function race(first, second) {
  const commit = await holdAuditLog(service.sql);
  const ahead = service.rest(...first);
  await writesBlocked(service.sql, 1);
  const behind = other.rest(...second);
  await writesBlocked(service.sql, 2);
  await commit();
  return Promise.all([ahead, behind]);
}

const statuses = (responses) => responses.map(({ status }) => status);
const rotation = (id) => ["POST", `/v1/api_keys/${id}/rotate`];
const revocation = (id, key) => ["DELETE", `/v1/api_keys/${id}`, undefined, key];
const minting = (key) => ["POST", "/v1/api_keys", { name: "racer" }, key];
const successors = (id) => service.sql`select from strathon_auth.api_keys where rotated_from_id = ${id}`;

test("two rotations give one successor", async () => {
  const { id } = await service.mint();
  expect(statuses(await race(rotation(id), rotation(id)))).toEqual([201, 404]);
  expect(await successors(id)).toHaveLength(1);
});

test("a rotation behind a revoke mints nothing", async () => {
  const { id } = await service.mint();
  expect(statuses(await race(revocation(id), rotation(id)))).toEqual([204, 404]);
  expect(await successors(id)).toHaveLength(0);
});

test("a revoke behind a rotation ends the grace period", async () => {
  const { id, key } = await service.mint();
  const [rotated, revoked] = await race(rotation(id), revocation(id));
  expect([revoked.status, await service.status(key), await service.status(rotated.json.key)]).toEqual([204, 401, 200]);
});

test.each(["before", "behind"])("a key minted just %s its project's deletion does not live", async (order) => {
  const { id, slug, api_key } = await service.project();
  const calls = [minting(api_key), ["DELETE", `/v1/projects/${slug}`]];
  const responses = await race(...(order === "before" ? calls : calls.reverse()));
  expect(statuses(responses)).toEqual(order === "before" ? [201, 204] : [204, 401]);
  expect(
    await service.sql`select from strathon_auth.api_keys where project_id = ${id} and revoked_at is null`,
  ).toHaveLength(0);
});

test("of two keys that revoke each other, one survives", async () => {
  const [a, b] = await Promise.all([service.mint({ scopes: ["*"] }), service.mint({ scopes: ["*"] })]);
  expect(statuses(await race(revocation(b.id, a.key), revocation(a.id, b.key)))).toEqual([204, 401]);
});

test("a write is judged by the caller's key as it is in the transaction, not as it was leased", async () => {
  const { id, key } = await service.mint({ scopes: ["api_keys:write", "a:b"] });
  const narrowing = ["PATCH", `/v1/api_keys/${id}`, { scopes: ["api_keys:write"] }];
  expect(statuses(await race(narrowing, ["POST", "/v1/api_keys", { name: "n", scopes: ["a:b"] }, key]))).toEqual([
    200, 403,
  ]);
  expect(statuses(await race(revocation(id), minting(key)))).toEqual([204, 401]);
});

test("a write in another project is judged by the caller's right and the project as they are by then", async () => {
  const [{ slug }, admin] = [
    await service.project(),
    await service.mint({ scopes: ["api_keys:write", "projects:admin"] }),
  ];
  const mintingThere = (key) => [...minting(key), { "strathon-project": slug }];
  const narrowing = ["PATCH", `/v1/api_keys/${admin.id}`, { scopes: ["api_keys:write"] }];
  expect(statuses(await race(narrowing, mintingThere(admin.key)))).toEqual([200, 403]);
  expect(statuses(await race(["DELETE", `/v1/projects/${slug}`], mintingThere()))).toEqual([204, 404]);
});

test.each([
  ["in another project", (key, slug) => [...minting(key), { "strathon-project": slug }]],
  ["projects", (key) => ["POST", "/v1/projects", { name: "n", slug: `p-${randomUUID()}` }, key]],
])("a key that is busy making things (%s) cannot pass its own revoke", async (_, making) => {
  const [{ slug }, { id, key }] = [await service.project(), await service.mint({ scopes: ["*"] })];
  const commit = await holdAuditLog(service.sql);
  const calls = [];
  for (const call of [making(key, slug), revocation(id), making(key, slug)])
    await writesBlocked(service.sql, calls.push(service.rest(...call)));
  await commit();
  expect(statuses(await Promise.all(calls))).toEqual([201, 204, 401]);
});

test("two mints with one Idempotency-Key make one key", async () => {
  for (const call of [minting(), [...rotation((await service.mint()).id), {}, undefined]]) {
    const repeatable = [...call, { "idempotency-key": call[1] }];
    const [first, second] = await race(repeatable, repeatable);
    expect([first.status, second.status, second.json.detail]).toEqual([
      201,
      409,
      expect.stringContaining(first.json.id),
    ]);
  }
});

test("two projects cannot take one slug", async () => {
  const creation = ["POST", "/v1/projects", { name: "n", slug: "contested" }];
  expect(statuses(await race(creation, creation))).toEqual([201, 409]);
});

test("a slow deletion holds up no write in the default project", async () => {
  const [{ id, slug }, doomed] = [await service.project(), await service.mint()];
  const commit = await holdTransaction(
    service.sql,
    (sql) => sql`select from strathon_auth.projects where id = ${id} for share`,
  );
  const deletion = service.rest("DELETE", `/v1/projects/${slug}`);
  await writesBlocked(service.sql, 1);
  const minted = await other.rest(...minting());
  const revoking = other.rest(...revocation(doomed.id));
  // The revoke responds only a lease after its commit, and the deletion would be close to its time limit by then.
  const revoked = () =>
    service.sql`select from strathon_auth.api_keys where id = ${doomed.id} and revoked_at is not null`;
  await eventually(async () => expect(await revoked()).toHaveLength(1));
  await commit();
  expect(statuses([minted, await revoking, await deletion])).toEqual([201, 204, 204]);
});

const newPlan = (slug, amount, key) => ["PATCH", `/v1/projects/${slug}`, { limits: [{ amount, per: "total" }] }, key];

test.each(["before", "behind"])("a key minted just %s a change of its project's limits obeys them", async (order) => {
  const { slug, api_key } = await service.project();
  const isBefore = order === "before";
  const calls = [minting(api_key), newPlan(slug, 0)];
  const responses = await race(...(isBefore ? calls : calls.reverse()));
  expect(statuses(responses)).toEqual(isBefore ? [201, 200] : [200, 201]);
  expect(await service.status(responses[isBefore ? 0 : 1].json.key)).toBe(429);
});

test("a project that is busy minting cannot put off a change of its limits", async () => {
  const { id, slug, api_key } = await service.project();
  const commit = await holdAuditLog(service.sql);
  const calls = [];
  for (const call of [minting(api_key), newPlan(slug, 5), minting(api_key)])
    await writesBlocked(service.sql, calls.push(service.rest(...call)));
  await commit();
  const responses = await Promise.all(calls);
  expect(statuses(responses)).toEqual([201, 200, 201]);
  const [first, , last] = responses.map(({ json }) => json.id);
  const events = await service.sql`
    select resource_id from strathon_auth.audit_events
    where resource_id in (${first}, ${id}, ${last}) and action <> 'project.create' order by occurred_at`;
  expect(events.map(({ resource_id }) => resource_id)).toEqual([first, id, last]);
});

test("a key that changes the default project's limits does not deadlock with its own rotation", async () => {
  const { id, key } = await service.mint({ scopes: ["*"] });
  const commit = await holdTransaction(
    service.sql,
    (sql) => sql`select from strathon_auth.projects where slug = 'default' for share`,
  );
  const calls = [];
  for (const call of [newPlan("default", 1e9, key), rotation(id)])
    await writesBlocked(service.sql, calls.push(service.rest(...call)));
  await commit();
  expect(statuses(await Promise.all(calls))).toEqual([200, 201]);
});

test("a slow change of one project's limits holds up neither its revokes nor another project's calls", async () => {
  const [slow, bystander] = [await service.project(), await service.project()];
  const doomed = await service.mint({}, slow.api_key);
  const commit = await holdTransaction(
    service.sql,
    (sql) => sql`insert into strathon_auth.project_limits values (${slow.id}, '[]')`,
  );
  const calls = [revocation(doomed.id, slow.api_key), minting(bystander.api_key), newPlan(bystander.slug, 5)];
  expect(statuses(await Promise.all(calls.map((call) => other.rest(...call))))).toEqual([204, 201, 200]);
  await commit();
});
