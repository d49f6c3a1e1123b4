import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { dump } from "../support/database.js";
import { eventually } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import {
  DEFAULT_PROJECT,
  DEV_KEY,
  DEV_KEY_ID,
  http,
  inHours,
  KEY_FORMAT,
  startReplica,
  startService,
} from "../support/service.js";

const TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}\+00:00$/;
let service = null;

beforeAll(async () => {
  service = await startService({ STRATHON_AUTH_TRUSTED_PROXIES: "127.0.0.1, 10.0.0.0/8" });
});

const get = async (id) => (await service.rest("GET", `/v1/api_keys/${id}`)).json;
const patch = (id, body, key) => service.rest("PATCH", `/v1/api_keys/${id}`, body, key);
const rotate = (id, body, key) => service.rest("POST", `/v1/api_keys/${id}/rotate`, body, key);
const revoke = (id) => service.rest("DELETE", `/v1/api_keys/${id}`);

test("a new key has every field, null where absent, and is shown once", async () => {
  const { key, ...stored } = await service.mint({ name: "fresh" });
  expect(key).toMatch(KEY_FORMAT);
  expect(stored).toEqual({
    id: expect.any(String),
    project_id: DEFAULT_PROJECT,
    name: "fresh",
    key_prefix: key.slice(0, 12),
    scopes: ["traces:write"],
    created_at: expect.stringMatching(TIME),
    last_used_at: null,
    last_refused_at: null,
    revoked_at: null,
    expires_at: null,
    deprecated_at: null,
    rotated_from_id: null,
    created_by: DEV_KEY_ID,
    allowed_ips: null,
    metadata: {},
    disabled: false,
    limits: null,
  });
  expect(await get(stored.id)).toEqual(stored);
  const [row] =
    await service.sql`select key_hash = sha256(${key}::text::bytea) as hashed from strathon_auth.api_keys where id = ${stored.id}`;
  expect(row.hashed).toBe(true);
});

test("a revoked key keeps its row, leaves the list, and cannot be changed", async () => {
  const { id, key } = await service.mint();
  expect(await revoke(id)).toMatchObject({ status: 204, text: "" });
  expect(await service.status(key)).toBe(401);
  expect((await get(id)).revoked_at).toMatch(TIME);
  expect((await service.rest("GET", "/v1/api_keys")).text).not.toContain(id);
  expect((await service.rest("GET", "/v1/api_keys?include_revoked=True")).text).toContain(id);
  const again = await Promise.all([revoke(id), patch(id, { disabled: false }), rotate(id)]);
  expect(again.map(({ status }) => status)).toEqual([404, 404, 404]);
});

test("last_used_at shows at once here and soon elsewhere, and never moves back", async () => {
  const other = await startReplica(service.url);
  const { id, key } = await service.mint();
  await service.verify(key.replace(/.{4}$/, "????"));
  expect((await get(id)).last_used_at).toBeNull();
  await service.verify(key);
  const { last_used_at } = await get(id);
  expect(last_used_at).toMatch(TIME);
  await eventually(
    async () => expect((await other.rest("GET", `/v1/api_keys/${id}`)).json).toMatchObject({ last_used_at }),
    5000,
  );

  await service.sql`update strathon_auth.api_key_usage set last_used_at = '2999-01-01Z' where key_id = ${id}`;
  await other.verify(key);
  await other.stop();
  expect((await get(id)).last_used_at).toBe("2999-01-01T00:00:00.000000+00:00");
});

test("a lease never outlasts the key's expiry", async () => {
  // On a starved machine, the key can expire before it gets a lease. Another key is then tried.
  const { key, expired, leaseMs } = await eventually(async () => {
    const { id, key } = await service.mint();
    await service.sql`update strathon_auth.api_keys set expires_at = now() + interval '400 ms' where id = ${id}`;
    const expired = sleep(400);
    const { status, json } = await service.verify(key);
    expect(status).toBe(200);
    return { key, expired, leaseMs: json.lease_ms };
  });
  expect(leaseMs).toBeLessThan(400);
  await expired;
  expect(await service.status(key)).toBe(401);
});

describe("update", () => {
  test("changes what is named, and null clears", async () => {
    const { id, key } = await service.mint({
      expires_at: "2999-01-01",
      metadata: { a: "1" },
      allowed_ips: ["127.0.0.1"],
    });
    expect((await patch(id, { name: "renamed", scopes: ["a:b"], metadata: { b: "2" } })).json).toMatchObject({
      name: "renamed",
      scopes: ["a:b"],
      expires_at: "2999-01-01T00:00:00.000000+00:00",
      allowed_ips: ["127.0.0.1"],
    });
    expect((await service.verify(key, "?scope=a:b")).json.metadata).toEqual({ b: "2" });
    await patch(id, { expires_at: null, allowed_ips: null, metadata: null });
    const { name, expires_at, allowed_ips, metadata } = await get(id);
    expect([name, expires_at, allowed_ips, metadata]).toEqual(["renamed", null, null, {}]);
  });

  test.each(["disabled", "scopes"])("null for %s is refused, and changes nothing", async (field) => {
    const { id, key } = await service.mint();
    await patch(id, { disabled: true });
    const before = await get(id);
    const { status, json } = await patch(id, { name: "x", [field]: null });
    expect([status, json.detail]).toEqual([400, expect.stringMatching(`^${field}: must be`)]);
    expect([await get(id), await service.status(key)]).toEqual([before, 401]);
  });

  test("disables and enables", async () => {
    const { id, key } = await service.mint();
    await patch(id, { disabled: true });
    expect(await service.status(key)).toBe(401);
    await patch(id, { disabled: false });
    expect(await service.status(key)).toBe(200);
  });

  test("over RPC follows the mask", async () => {
    const { id } = await service.mint({ metadata: { a: "1" } });
    const rpc = rpcClient("connect-json", service.origin);
    const { apiKey } = await rpc(
      "UpdateKey",
      { id, name: "masked", disabled: true, updateMask: "name,metadata" },
      DEV_KEY,
    );
    expect([apiKey.name, apiKey.disabled, apiKey.metadata]).toEqual(["masked", undefined, undefined]);
    expect((await rpc("UpdateKey", { id, updateMask: "revokedAt" }, DEV_KEY)).code).toBe("invalid_argument");
  });
});

describe("rotation", () => {
  test("keeps the settings, and gives the old key 72 hours", async () => {
    const settings = { name: "r", scopes: ["a:b"], metadata: { a: "1" }, allowed_ips: ["127.0.0.0/8"] };
    const old = await service.mint({ ...settings, expires_at: "2999-01-01" });
    const { status, json: next } = await rotate(old.id);
    expect(status).toBe(201);
    expect(next).toMatchObject({
      ...settings,
      expires_at: old.expires_at,
      rotated_from_id: old.id,
      deprecated_at: null,
    });
    const { deprecated_at, expires_at } = await get(old.id);
    expect(Date.parse(expires_at) - Date.parse(deprecated_at)).toBe(72 * 3_600_000);
    expect([await service.status(old.key), await service.status(next.key)]).toEqual([200, 200]);
    expect((await rotate(old.id)).status).toBe(404);
  });

  test("never extends the old key, and can set the new one's expiry", async () => {
    const old = await service.mint({ expires_at: inHours(1) });
    const { json } = await rotate(old.id, { grace_period_hours: 5, expires_at: "2999-01-01" });
    expect([json.expires_at, (await get(old.id)).expires_at]).toEqual([
      "2999-01-01T00:00:00.000000+00:00",
      old.expires_at,
    ]);
  });

  test("with no grace ends the old key now", async () => {
    const old = await service.mint();
    await service.verify(old.key);
    const { json } = await rotate(old.id, { grace_period_hours: 0 });
    expect([await service.status(old.key), await service.status(json.key), json.expires_at]).toEqual([401, 200, null]);
    expect([(await patch(old.id, { expires_at: null })).status, await service.status(old.key)]).toEqual([400, 401]);
  });

  test("keeps a disabled key disabled, and asks for an expiry if the key has expired", async () => {
    const { id } = await service.mint();
    await service.sql`update strathon_auth.api_keys set disabled = true, expires_at = now() where id = ${id}`;
    expect(await rotate(id)).toMatchObject({ status: 400, text: expect.stringContaining("expires_at") });
    const { json } = await rotate(id, { expires_at: inHours(1) });
    expect([json.disabled, await service.status(json.key)]).toEqual([true, 401]);
  });
});

describe("no escalation", () => {
  const refusal = (scope) => ({ status: 403, json: { detail: expect.stringContaining(`: ${scope}`) } });

  test("by minting", async () => {
    const { key } = await service.mint({ scopes: ["api_keys:write", "projects:manage", "a:b"] });
    expect((await service.mint({ scopes: ["a:b", "traces:write", "a:b"] }, key)).scopes).toEqual([
      "a:b",
      "traces:write",
    ]);
    for (const scope of ["*", "api_keys:read", "a:c"]) {
      expect(await service.rest("POST", "/v1/api_keys", { name: "n", scopes: ["a:b", scope] }, key)).toMatchObject(
        refusal(scope),
      );
      const project = { name: "n", slug: "escalate", api_key_scopes: [scope] };
      expect(await service.rest("POST", "/v1/projects", project, key)).toMatchObject(refusal(scope));
    }
  });

  test("by rotating or loosening a stronger key, though it may be tightened", async () => {
    const { key } = await service.mint({ scopes: ["api_keys:write"] });
    const strong = await service.mint({
      scopes: ["a:b", "c:d"],
      expires_at: inHours(2),
      allowed_ips: ["192.0.2.1", "192.0.2.2"],
    });
    const tighter = { name: "x", scopes: ["a:b"], disabled: true, expires_at: inHours(1), allowed_ips: ["192.0.2.1"] };
    expect((await patch(strong.id, tighter, key)).status).toBe(200);
    const before = await dump(service.sql);
    expect(await rotate(strong.id, {}, key)).toMatchObject(refusal("a:b"));
    expect(await patch(strong.id, { scopes: ["a:b", "c:d"] }, key)).toMatchObject(refusal("c:d"));
    for (const looser of [
      { disabled: false },
      { expires_at: null },
      { expires_at: inHours(3) },
      { allowed_ips: [] },
      { allowed_ips: ["0.0.0.0/0"] },
    ]) {
      expect(await patch(strong.id, looser, key)).toMatchObject(refusal("a:b"));
    }
    const about = (text) => text.split("\n").filter((row) => row.includes(strong.id));
    expect(about(await dump(service.sql))).toEqual(about(before));
  });

  test("the default scopes can be configured", async () => {
    const other = await startReplica(service.url, { STRATHON_AUTH_DEFAULT_SCOPES: "logs:write, metrics:write" });
    const { key } = await service.mint({ scopes: ["api_keys:write"] });
    expect((await other.mint({ scopes: undefined }, key)).scopes).toEqual(["logs:write", "metrics:write"]);
    expect(await other.rest("POST", "/v1/api_keys", { name: "n", scopes: ["traces:write"] }, key)).toMatchObject(
      refusal("traces:write"),
    );
  });
});

test.each([
  ["192.0.2.7", 200],
  ["::ffff:192.0.2.7", 200],
  ["192.0.2.7:5555", 200],
  ["[2001:DB8::1]:443", 200],
  ["198.51.100.1", 200],
  ["203.0.113.9, 192.0.2.7, 10.1.1.1", 200],
  ["192.0.2.7, 203.0.113.9", 403],
  ["192.0.2.7, unknown", 403],
  ["::192.0.2.7", 403],
  ["2001:db9::1", 403],
  ["", 403],
])("from a trusted proxy, X-Forwarded-For %j gives %i", async (forwarded, status) => {
  const { key } = await service.mint({ allowed_ips: ["192.0.2.0/24", "2001:db8::/32", "::ffff:198.51.100.1"] });
  expect(
    (await http(service.origin, "GET", "/v1/verify", { key, headers: { "x-forwarded-for": forwarded } })).status,
  ).toBe(status);
});

describe("forward auth", () => {
  test.each(["GET", "POST", "PUT", "DELETE", "OPTIONS", "HEAD"])(
    "answers %s with the identity in headers",
    async (method) => {
      const { id, key } = await service.mint({ scopes: ["a:b", "c:d"] });
      expect(await http(service.origin, method, "/v1/forward_auth/a:b,c%3Ad", { key })).toMatchObject({
        status: 200,
        text: "",
        headers: { "x-strathon-project-id": DEFAULT_PROJECT, "x-strathon-key-id": id, "x-strathon-scopes": "a:b,c:d" },
      });
    },
  );

  test.each(["", "/../-", "/%2e%2e/-", "/../../../health", "/../../verify", "//-", "?/../-", "/x?scope=-"])(
    "ignores the tail %j",
    async (tail) => {
      const { key } = await service.mint();
      expect((await http(service.origin, "GET", `/v1/forward_auth/a:b${tail}`, { key })).status).toBe(403);
      expect((await http(service.origin, "GET", `/v1/forward_auth/traces:write${tail}`, { key })).status).toBe(200);
    },
  );

  test.each(["", "/a:b", "a:b,", "-,a:b", "%zz"])("refuses the scopes %j", async (scopes) => {
    expect((await service.rest("GET", `/v1/forward_auth/${scopes}`)).status).toBe(400);
  });

  test("never sends an empty or broken scopes header", async () => {
    const { id, key } = await service.mint();
    await service.sql`update strathon_auth.api_keys set scopes = ${["x,*", "a\r\nb: c"]} where id = ${id}`;
    expect((await http(service.origin, "GET", "/v1/forward_auth/-", { key })).headers["x-strathon-scopes"]).toBe("-");
  });
});
