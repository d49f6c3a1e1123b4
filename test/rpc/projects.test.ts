import { beforeAll, expect, test } from "vitest";
import { bulkKey, holdTransaction, insertBulkKeys } from "../support/database.js";
import { eventually } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY_ID, KEY_FORMAT, startReplica, startService } from "../support/service.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

test("a project's life: created with a key, renamed, deleted with all its keys", async () => {
  const { key: admin } = await service.mint({ scopes: ["projects:manage"] });
  const rest = (method, path, body) => service.rest(method, `/v1/projects${path}`, body, admin);
  const { status, json: created } = await rest("POST", "", { name: "Acme", slug: "acme" });
  expect([status, created]).toEqual([
    201,
    {
      id: expect.any(String),
      name: "Acme",
      slug: "acme",
      api_key: expect.stringMatching(KEY_FORMAT),
      api_key_scopes: ["traces:write", "policies:read"],
      limits: null,
      metadata: {},
    },
  ]);
  expect((await service.verify(created.api_key)).json.project_id).toBe(created.id);
  expect((await rest("PATCH", "/acme", { name: "Acme Ltd" })).json).toMatchObject({ name: "Acme Ltd", slug: "acme" });
  expect((await rest("PATCH", "/acme", { slug: "other" })).status).toBe(400);
  expect((await rest("GET", "/acme")).json).toMatchObject({ id: created.id, name: "Acme Ltd", deleted_at: null });
  expect((await rest("GET", "")).json.data).toMatchObject([
    { slug: "acme" },
    { id: DEFAULT_PROJECT, slug: "default", name: "Default" },
  ]);

  expect((await rest("DELETE", "/acme")).status).toBe(204);
  expect(await service.status(created.api_key)).toBe(401);
  expect([(await rest("GET", "/acme")).status, (await rest("DELETE", "/acme")).status]).toEqual([404, 404]);
  expect((await rest("GET", "")).json.data).toHaveLength(1);
  expect((await rest("GET", "?include_deleted=1")).json.data[0].deleted_at).toEqual(expect.any(String));
  expect((await rest("POST", "", { name: "Again", slug: "acme" })).status).toBe(409);
});

/** The keys that are marked revoked at the time of the deletion, and their events by who made them. */
async function paperwork({ sql }, id) {
  const [{ revoked }] = await sql`
    select count(*)::int as revoked from strathon_auth.api_keys k join strathon_auth.projects p on p.id = k.project_id
    where p.id = ${id} and k.revoked_at = p.deleted_at`;
  const events = await sql`
    select actor_id, request_id, count(*)::int, count(distinct resource_id)::int as keys from strathon_auth.audit_events
    where project_id = ${id} and action = 'api_key.revoke' group by 1, 2`;
  return { revoked, events: [...events] };
}

const allDone = (count, { headers }) => ({
  revoked: count,
  events: [{ actor_id: DEV_KEY_ID, request_id: headers["x-request-id"], count, keys: count }],
});

test("deleting revokes and audits every key, across batches", async () => {
  const { id, slug } = await service.project();
  await insertBulkKeys(service.sql, 1200, { projectId: id });
  const deletion = await service.rest("DELETE", `/v1/projects/${slug}`);
  await eventually(async () => expect(await paperwork(service, id)).toEqual(allDone(1201, deletion)), 8000);
});

test("a deletion does not wait for its keys, and other replicas finish it after a crash", async () => {
  const doomed = await startService();
  const [{ id, slug }, suspended] = [await doomed.project(), await doomed.project()];
  await doomed.sql`update strathon_auth.projects set deleted_at = now() where id = ${suspended.id}`;
  await insertBulkKeys(doomed.sql, 3000, { projectId: id });
  const commit = await holdTransaction(
    doomed.sql,
    (sql) => sql`select from strathon_auth.api_keys where project_id = ${id} order by created_at limit 2000 for update`,
  );
  const deletion = await doomed.rest("DELETE", `/v1/projects/${slug}`);
  expect([deletion.status, await doomed.status(bulkKey(1)), await doomed.status(bulkKey(3000))]).toEqual([
    204, 401, 401,
  ]);
  await doomed.stop("SIGKILL");
  await commit();
  expect((await paperwork(doomed, id)).revoked).toBeLessThanOrEqual(1001);

  await Promise.all([startReplica(doomed.url), startReplica(doomed.url)]);
  await eventually(async () => expect(await paperwork(doomed, id)).toEqual(allDone(3001, deletion)), 30_000);
  expect(await paperwork(doomed, suspended.id)).toEqual({ revoked: 0, events: [] });
});

test("the default project cannot be deleted", async () => {
  expect((await service.rest("DELETE", "/v1/projects/default")).status).toBe(409);
});

test.each(["ab", "-abc", "abc-", "ABC", "a_c", "a".repeat(65)])("the slug %j is refused", async (slug) => {
  expect(await service.rest("POST", "/v1/projects", { name: "n", slug })).toMatchObject({
    status: 400,
    text: expect.stringContaining("slug"),
  });
});

test("projects:manage counts only in the default project", async () => {
  for (const scopes of [["*"], ["projects:manage", "api_keys:write"]]) {
    const { api_key } = await service.project(scopes);
    expect(await service.status(api_key, "?scope=projects:manage")).toBe(403);
    expect(
      (await service.rest("POST", "/v1/api_keys", { name: "n", scopes: ["projects:manage"] }, api_key)).status,
    ).toBe(403);
  }
});
