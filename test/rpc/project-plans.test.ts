// Reading what projects have used, also after they are deleted.
import { beforeAll, expect, test } from "vitest";
import { insertBulkProjects } from "../support/bulk-projects.js";
import { createTenant, total } from "../support/limits.js";
import { eventually } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { DEV_KEY, inHours, startService } from "../support/service.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

const list = async (query, on = service) => (await on.rest("GET", `/v1/projects${query}`)).json.data;

test("a tenant reads its own project and what it has used, and no other", async () => {
  const tenant = await createTenant(service, total(10));
  await service.verify(tenant.key, "?cost=3");
  const reader = await service.mint({ scopes: ["api_keys:read"] }, tenant.key);
  const own = (key, headers) => service.rest("GET", "/v1/project", undefined, key, headers);
  const { json } = await own(reader.key);
  expect(json).toMatchObject({ id: tenant.id, limits_used: [{ amount: 10, per: "total", used: 3, resets_at: null }] });
  expect(json).toEqual((await service.rest("GET", `/v1/projects/${tenant.slug}`)).json);
  expect((await own(DEV_KEY, { "strathon-project": tenant.slug })).json).toEqual(json);
  expect((await own(reader.key, { "strathon-project": "default" })).status).toBe(403);
  expect((await own((await tenant.mint()).key)).status).toBe(403);
});

test("near_limit lists the projects that have used 80% of a limit in its current window", async () => {
  // A month that began yesterday cannot end during the test.
  const monthly = [{ amount: 100, per: "month", anchor: inHours(-24).slice(0, 10) }, ...total(1000)];
  const tenants = [];
  for (const cost of [79, 80, 100, 90]) {
    tenants.push(await createTenant(service, monthly));
    await service.verify(tenants.at(-1).key, `?cost=${cost}`);
  }
  await service.sql`
    update strathon_auth.limit_counters set resets_at = now() - interval '1 s' where meter_id = ${tenants[3].id} and per = 'month'`;
  expect((await list("?near_limit=true")).map(({ id }) => id)).toEqual([tenants[2].id, tenants[1].id]);
  expect(await list("?near_limit=true&limit=1")).toMatchObject([
    { id: tenants[2].id, limits_used: [{ used: 100 }, { used: 100 }] },
  ]);
});

test("only a page that the caller asked for has limits_used", async () => {
  const large = await startService();
  await insertBulkProjects(large.sql, 1200);
  const whole = await list("", large);
  expect([whole.length, whole.filter((project) => "limits_used" in project).length]).toEqual([1201, 0]);
  const { projects } = await rpcClient("connect-json", large.origin)("ListProjects", {}, DEV_KEY);
  expect([projects.length, projects.filter(({ limitsUsed }) => limitsUsed).length]).toEqual([1201, 0]);
  expect((await list("?limit=1000", large)).filter(({ limits_used }) => limits_used.length === 2)).toHaveLength(1000);
});

test("an admin can read a deleted project's usage, periods and audit log, and do nothing else there", async () => {
  const tenant = await createTenant(service, [{ amount: 10, per: "month" }]);
  const { key_id: keyId } = (await service.verify(tenant.key, "?cost=4")).json;
  const stranger = await service.mint({ scopes: ["api_keys:read", "audit:read"] });
  await service.rest("DELETE", `/v1/projects/${tenant.slug}`);
  for (const name of [tenant.slug, tenant.id]) {
    const call = (method, path, body, key = DEV_KEY) =>
      service.rest(method, path, body, key, { "strathon-project": name });
    await eventually(async () =>
      expect((await call("GET", "/v1/usage/keys")).json.data).toMatchObject([{ key_id: keyId, cost: 4 }]),
    );
    const series = (await call("GET", `/v1/usage?key_id=${keyId}`)).json.data;
    expect(series.reduce((sum, { cost }) => sum + cost, 0)).toBe(4);
    expect((await call("GET", "/v1/usage/periods")).json.data).toMatchObject([{ project_id: tenant.id, used: 4 }]);
    const events = (await call("GET", "/v1/audit/events")).json.data;
    expect(events.map(({ action }) => action)).toEqual(["api_key.revoke", "api_key.create"]);
    expect((await call("GET", `/v1/audit/events/${events[0].id}`)).json).toEqual(events[0]);

    for (const path of ["/v1/api_keys", `/v1/api_keys/${keyId}`, "/v1/project"])
      expect((await call("GET", path)).status).toBe(404);
    expect((await call("POST", "/v1/api_keys", { name: "n" })).status).toBe(404);
    expect((await call("GET", "/v1/usage", undefined, stranger.key)).status).toBe(403);
  }
});
