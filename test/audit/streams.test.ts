// Managing streams, and what they post.
import { Webhook } from "standardwebhooks";
import { beforeAll, expect, test } from "vitest";
import { allSealed, insertBulkEvents, sealedEvents } from "../support/audit.js";
import { rpcClient } from "../support/protocols.js";
import { DEV_KEY, startService } from "../support/service.js";
import { LOOPBACK_ONLY, startEndpoint, streamsOf } from "../support/streams.js";

/** A loopback name that is not on the list, so nothing connects to it. */
const unlisted = ({ url }) => url.replace("127.0.0.1", "localhost");
const refused = (status, text) => ({ status, json: { detail: expect.stringContaining(text) } });

let service = null;
beforeAll(async () => {
  service = await startService({ ...LOOPBACK_ONLY, STRATHON_AUTH_LOG_LEVEL: "debug" });
  await service.fillPool();
});

async function newTenant() {
  const { id, slug, api_key: key } = await service.project();
  return { id, slug, key, streams: streamsOf(service, key), mint: (body) => service.mint(body, key) };
}

test("each later event is one signed POST, in order, and the secret is shown once", async () => {
  const [{ id, key, streams, mint }, endpoint] = [await newTenant(), await startEndpoint()];
  await mint();
  const stream = await streams.create(`${endpoint.url}?token=private`);
  expect(stream).toMatchObject({
    project_id: id,
    categories: null,
    enabled: true,
    paused_at: null,
    pause_reason: null,
  });
  await Promise.all([service.mint(), ...Array.from({ length: 8 }, () => mint({ name: "é 🔑" }))]);
  await endpoint.got(8);
  await streams.shows(stream, { events_behind: 0, last_error: null, last_delivered_at: expect.any(String) });

  const events = await sealedEvents(service, key);
  expect(events[2]).toMatchObject({ action: "audit_stream.create", resource: { id: stream.id } });
  expect(endpoint.posts.map(({ body, headers }) => new Webhook(stream.secret).verify(body, headers))).toEqual(
    events.slice(3).map((data) => ({ type: data.action, timestamp: data.occurred_at, data })),
  );
  expect(endpoint.posts.map(({ headers }) => headers["webhook-id"])).toEqual(endpoint.ids());
  expect(endpoint.posts[0].path).toBe("/hook?token=private");

  const later = [await streams.list(), await streams.patch(stream, { enabled: false }), await streams.remove(stream)];
  const log = await sealedEvents(service, key);
  expect(log.slice(-2).map(({ action }) => action)).toEqual(["audit_stream.update", "audit_stream.delete"]);
  expect(JSON.stringify([later, log]) + service.stdout).not.toContain(stream.secret.slice(6));
  expect(JSON.stringify(log) + service.stdout).not.toContain("private");
  expect(await streams.list()).toEqual([]);
});

test("categories filter events, however many lie between", async () => {
  const [{ id, streams }, endpoint] = [await newTenant(), await startEndpoint()];
  const stream = await streams.create(endpoint.url, { categories: ["audit_stream", "audit_stream"] });
  expect(stream.categories).toEqual(["audit_stream"]);
  await insertBulkEvents(service.sql, 2500, { projectId: id });
  const other = await streams.create(unlisted(endpoint));
  await endpoint.got(1);
  await streams.shows(stream, { events_behind: 0 });
  expect(endpoint.posts.map(({ data }) => data.resource.id)).toEqual([other.id]);
});

test("a paused stream keeps its place, and a deleted one posts no more", async () => {
  const [{ streams, mint }, endpoint, witness] = [await newTenant(), await startEndpoint(), await startEndpoint()];
  const stream = await streams.create(endpoint.url, { categories: ["api_key"] });
  await streams.create(witness.url, { categories: ["api_key"] });
  const paused = await streams.patch(stream, { enabled: false });
  expect(paused.json).toMatchObject({ enabled: false, paused_at: expect.any(String) });
  expect((await streams.patch(stream, { enabled: false })).json).toEqual(paused.json);
  await Promise.all([mint(), mint()]);
  await witness.got(2);
  await streams.shows(stream, { events_behind: 2 });
  expect(endpoint.posts).toEqual([]);
  expect((await streams.patch(stream, { enabled: true })).json).toMatchObject({ enabled: true, pause_reason: null });
  await endpoint.got(2);
  expect((await streams.remove(stream)).status).toBe(204);
  await mint();
  await witness.got(3);
  expect(endpoint.ids()).toEqual(witness.ids().slice(0, 2));
  expect(await streams.remove(stream)).toMatchObject(refused(404, "audit stream not found"));
});

test("an all_projects stream needs projects:admin, and posts every project's later events", async () => {
  const [tenant, endpoint, admin] = [await newTenant(), await startEndpoint(), streamsOf(service)];
  const auditor = streamsOf(service, (await service.mint({ scopes: ["audit:read", "audit:write"] })).key);
  const body = { url: endpoint.url, all_projects: true };
  const stream = await admin.create(endpoint.url, body);
  // An old event that is sealed late, as those from before an upgrade are.
  await insertBulkEvents(service.sql, 1, { projectId: tenant.id, since: service.sql`now() - interval '1 day'` });
  const keys = [await tenant.mint(), await service.mint()];
  await endpoint.got(2);
  await allSealed(service.sql);
  await admin.shows(stream, { all_projects: true, events_behind: 0 });
  expect(endpoint.posts.map(({ data }) => data.resource.id).sort()).toEqual(keys.map(({ id }) => id).sort());

  expect(await auditor.list()).toEqual([]);
  const calls = [auditor.patch(stream, { enabled: false }), auditor.remove(stream)];
  for (const answer of await Promise.all([...calls, auditor.tryCreate(body), tenant.streams.tryCreate(body)])) {
    expect(answer).toMatchObject(refused(403, "projects:admin"));
  }
  const elsewhere = streamsOf(service, DEV_KEY, { "strathon-project": tenant.slug });
  expect(await elsewhere.tryCreate(body)).toMatchObject(refused(400, "all_projects"));
  expect((await admin.remove(stream)).status).toBe(204);
});

test("audit:write alone can stop a stream, and cannot start one", async () => {
  const [{ streams, mint }, { url }] = [await newTenant(), await startEndpoint()];
  const writer = streamsOf(service, (await mint({ scopes: ["audit:write"] })).key);
  const stream = await streams.create(url);
  expect(await writer.tryCreate({ url })).toMatchObject(refused(403, "audit:read"));
  expect(await writer.patch(stream, { enabled: false })).toMatchObject({
    status: 200,
    json: { url: new URL(url).origin },
  });
  expect(await writer.patch(stream, { enabled: true })).toMatchObject(refused(403, "audit:read"));
  expect((await writer.remove(stream)).status).toBe(204);
});

test("a stream to an unlisted host starts paused, and cannot be resumed", async () => {
  const { streams } = await newTenant();
  const stream = await streams.create(unlisted(await startEndpoint()));
  expect(stream).toMatchObject({
    enabled: false,
    pause_reason: expect.stringContaining("STRATHON_AUTH_WEBHOOK_HOSTS"),
  });
  expect(await streams.patch(stream, { enabled: true })).toMatchObject(refused(409, "STRATHON_AUTH_WEBHOOK_HOSTS"));
});

test("a project gets 10 streams, also when they are created at once", async () => {
  const [{ streams }, endpoint] = [await newTenant(), await startEndpoint()];
  const answers = await Promise.all(Array.from({ length: 14 }, () => streams.tryCreate({ url: unlisted(endpoint) })));
  expect(answers.filter(({ status }) => status !== 201)).toMatchObject(Array(4).fill(refused(409, "at most 10")));
  expect(await streams.list()).toHaveLength(10);
});

test("a deleted project's stream posts its last events", async () => {
  const [{ slug, streams }, endpoint] = [await newTenant(), await startEndpoint()];
  await streams.create(endpoint.url);
  expect((await service.rest("DELETE", `/v1/projects/${slug}`)).status).toBe(204);
  await endpoint.got(1);
  expect(endpoint.posts).toMatchObject([{ type: "api_key.revoke" }]);
});

test("bad input gets an error that names the field", async () => {
  const [{ key, streams }, endpoint] = [await newTenant(), await startEndpoint()];
  const url = unlisted(endpoint);
  const urls = [
    undefined,
    5,
    "hook",
    "http://",
    "http:///x",
    "http://a..b/",
    "http://localhost:0",
    "http://localhost:70000",
  ];
  urls.push(url.replace("http", "ftp"), url.replace("//", "//me:hunter2@"), url.replace("//", "//me@"));
  urls.push(...["\n", " x", "\\", "\u001b", "\0", "x".repeat(2048), `?key=${key}`].map((end) => url + end));
  const bodies = [
    ...urls.map((bad) => ({ url: bad })),
    ...[[], ["keys"], "api_key", [1]].map((categories) => ({ categories })),
    { name: " " },
    { all_projects: "yes" },
  ];
  for (const body of bodies) {
    const answer = await streams.tryCreate({ url, ...body });
    expect(answer, JSON.stringify(body)).toMatchObject(refused(400, `${Object.keys(body)[0]}: `));
    expect(answer.text).not.toContain("hunter2");
  }
  const stream = await streams.create(url, { categories: null });
  for (const body of [{}, { enabled: null }, { enabled: "no" }, { url }]) {
    expect(await streams.patch(stream, body)).toMatchObject(refused(400, "enabled"));
  }
  expect(await streams.remove({ id: "1" })).toMatchObject(refused(400, "id: "));
  const update = { id: stream.id, updateMask: "name" };
  expect((await rpcClient("grpc-js", service.origin)("UpdateAuditStream", update, key)).code).toBe("invalid_argument");
  expect(await streams.list()).toHaveLength(1);
});
