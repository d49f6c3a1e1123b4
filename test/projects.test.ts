import { beforeAll, expect, test } from "vitest";
import { DEFAULT_PROJECT, KEY_FORMAT, startService } from "./support/service.js";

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

test("deleting revokes and audits every key, across pages", async () => {
  const { id, slug } = await service.project();
  await service.sql`
    insert into strathon_auth.api_keys (id, project_id, name, key_prefix, key_hash, scopes)
    select gen_random_uuid(), ${id}, 'n', 'stra_0000000', sha256(n::text::bytea), '{a:b}' from generate_series(1, 1200) n`;
  expect((await service.rest("DELETE", `/v1/projects/${slug}`)).status).toBe(204);
  const [counts] = await service.sql`
    select (select count(*)::int from strathon_auth.api_keys where project_id = ${id} and revoked_at is not null) as revoked,
      (select count(*)::int from strathon_auth.audit_events where project_id = ${id} and action = 'api_key.revoke') as audited`;
  expect(counts).toEqual({ revoked: 1201, audited: 1201 });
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
