import { createHash, randomUUID } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { dump } from "../support/database.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEFAULT_PROJECT, DEV_KEY, http, KEY_FORMAT, randomKey, startService } from "../support/service.js";
import { frame, h2Post, h2Session, VERIFY_KEY } from "../support/wire.js";

let service = null;
let good = null;
let fenced = null;
const invalid = {};

beforeAll(async () => {
  service = await startService({ STRATHON_AUTH_LOG_LEVEL: "debug" });
  good = await service.mint({ name: "good", metadata: { plan: "pro" }, expires_at: "2999-01-02T03:04:05.678901Z" });
  fenced = await service.mint({ scopes: ["api_keys:read"], allowed_ips: ["192.0.2.0/24"] });
  const [revoked, expired, disabled] = await Promise.all([service.mint(), service.mint(), service.mint()]);
  const project = await service.project();
  await service.sql`update strathon_auth.api_keys set expires_at = now() where id = ${expired.id}`;
  await Promise.all([
    service.rest("DELETE", `/v1/api_keys/${revoked.id}`),
    service.rest("PATCH", `/v1/api_keys/${disabled.id}`, { disabled: true }),
    service.rest("DELETE", `/v1/projects/${project.slug}`),
  ]);
  Object.assign(invalid, {
    foreign: "sk_live_0123456789",
    short: "stra_",
    unknownPrefix: randomKey(),
    wrongDigest: good.key.slice(0, 12) + randomKey().slice(12),
    truncated: good.key.slice(0, -1),
    overlong: good.key.padEnd(513, "x"),
    revoked: revoked.key,
    expired: expired.key,
    disabled: disabled.key,
    projectDeleted: project.api_key,
  });
});

const MALFORMED = ["", "Bearer", "Bearer   ", "Basic dXNlcjpwdw==", DEV_KEY, `Bearer${DEV_KEY}`];
const MISSING = "Missing or malformed Authorization header";
const WRONG_IP = "request IP not in key's allowed_ips";

describe.each(["/v1/verify", "/v1/api_keys", "/v1/forward_auth/-"])("REST %s", (path) => {
  test("a missing or malformed header is 401", async () => {
    for (const headers of [{}, ...MALFORMED.map((authorization) => ({ authorization }))]) {
      const response = await http(service.origin, "GET", path, { headers });
      expect(response).toMatchObject({
        status: 401,
        json: { detail: MISSING },
        headers: { "www-authenticate": "Bearer" },
      });
    }
  });

  test("every invalid key gets the same bytes", async () => {
    const answers = new Set();
    for (const key of Object.values(invalid)) {
      const response = await http(service.origin, "GET", path, { key, headers: { "x-request-id": "same" } });
      expect(response).toMatchObject({ status: 401, text: '{"detail":"Invalid API key"}' });
      answers.add(JSON.stringify({ ...response.headers, date: "" }));
    }
    expect(answers.size).toBe(1);
  });

  test("the wrong address is 403, whatever X-Forwarded-For claims", async () => {
    const response = await http(service.origin, "GET", path, {
      key: fenced.key,
      headers: { "x-forwarded-for": "192.0.2.1" },
    });
    expect(response).toMatchObject({ status: 403, json: { detail: WRONG_IP } });
  });
});

describe.each(PROTOCOLS)("%s", (protocol) => {
  test("a valid key gives its identity, bare or as a header", async () => {
    const rpc = rpcClient(protocol, service.origin);
    for (const request of [{ key: good.key }, { authorization: ` bEaReR \t ${good.key} ` }]) {
      const answer = await rpc("VerifyKey", { ...request, requiredScopes: ["traces:write"] });
      expect(answer).toMatchObject({
        code: "ok",
        keyId: good.id,
        projectId: DEFAULT_PROJECT,
        keyPrefix: good.key.slice(0, 12),
        name: "good",
        scopes: ["traces:write"],
        metadata: { plan: "pro" },
      });
      expect(answer.leaseMs ?? 0).toBeLessThanOrEqual(500);
    }
  });

  test("each refusal has its code and message", async () => {
    const rpc = rpcClient(protocol, service.origin);
    const missing = { code: "unauthenticated", message: MISSING };
    for (const authorization of MALFORMED) expect(await rpc("VerifyKey", { authorization })).toEqual(missing);
    expect(await rpc("ListKeys", {})).toEqual(missing);
    for (const key of Object.values(invalid)) {
      for (const answer of [await rpc("VerifyKey", { key }), await rpc("ListKeys", {}, key)]) {
        expect(answer).toEqual({ code: "unauthenticated", message: "Invalid API key" });
      }
    }
    const unscoped = { code: "permission_denied", message: "missing required scope: api_keys:read" };
    expect(await rpc("VerifyKey", { key: good.key, requiredScopes: ["traces:write", "api_keys:read"] })).toEqual(
      unscoped,
    );
    expect(await rpc("ListKeys", {}, good.key)).toEqual(unscoped);
    const elsewhere = { code: "permission_denied", message: WRONG_IP };
    expect(await rpc("VerifyKey", { key: fenced.key })).toEqual(elsewhere);
    expect(await rpc("VerifyKey", { key: fenced.key, clientIp: "192.0.3.1" })).toEqual(elsewhere);
    expect(await rpc("ListKeys", {}, fenced.key)).toEqual(elsewhere);
    expect((await rpc("VerifyKey", { key: fenced.key, clientIp: "::ffff:192.0.2.9" })).code).toBe("ok");
  });

  test("a batch answers in order, and junk spoils no neighbour", async () => {
    const junk = ["stra_\0\0\0\0\0\0\0\0", `stra_"'{},\\aaaa`, "stra_{a,b}NULL", "stra_ключключ", invalid.revoked];
    const requests = junk.flatMap((key) => [{ key }, { key: good.key }]);
    const rpc = rpcClient(protocol, service.origin);
    const { results } = await rpc("BatchVerifyKeys", {
      requests: [...requests, { key: good.key, requiredScopes: ["a:b"] }],
    });
    expect(results.map(({ identity, refusal }) => identity?.keyId ?? `${refusal.code} ${refusal.message}`)).toEqual([
      ...junk.flatMap(() => ["unauthenticated Invalid API key", good.id]),
      "permission_denied missing required scope: a:b",
    ]);
  });
});

test("gRPC refusals are the same bytes", async () => {
  const session = h2Session(service.origin);
  const answers = new Set();
  for (const key of Object.values(invalid)) {
    const message = Buffer.from(JSON.stringify({ key }));
    const { headers, body } = await h2Post(
      session,
      VERIFY_KEY,
      { "content-type": "application/grpc+json", "x-request-id": "same" },
      frame(message),
    );
    expect(headers["grpc-status"]).toBe("16");
    answers.add(JSON.stringify({ ...headers, date: "", body }));
  }
  expect(answers.size).toBe(1);
});

test("GET /v1/verify gives the identity and checks every scope", async () => {
  expect((await service.verify(good.key, "?scope=traces:write")).json).toEqual({
    key_id: good.id,
    project_id: DEFAULT_PROJECT,
    key_prefix: good.key_prefix,
    project_slug: "default",
    project_metadata: {},
    name: "good",
    scopes: ["traces:write"],
    metadata: { plan: "pro" },
    expires_at: "2999-01-02T03:04:05.678901+00:00",
    lease_ms: expect.any(Number),
  });
  expect(await service.verify(good.key, "/?scope=traces%3Awrite&scope=a:b")).toMatchObject({
    status: 403,
    json: { detail: "missing required scope: a:b" },
  });
});

test.each(["?scopes=a:b", "?scope=", "?scope=a:b,c:d", "?scope=api_keys:wirte"])(
  "a typo cannot drop a check: %s",
  async (query) => {
    expect(await service.status(DEV_KEY, query)).toBe(400);
    expect(await service.status(invalid.revoked, query)).toBe(401);
  },
);

test("VerifyKey refuses a request that is unclear", async () => {
  const post = (body) =>
    http(service.origin, "POST", VERIFY_KEY, { body, headers: { "content-type": "application/json" } });
  for (const [body, field] of [
    [{ key: DEV_KEY, required_scope: ["a:b"] }, "required_scope"],
    [{ key: DEV_KEY, authorization: `Bearer ${DEV_KEY}` }, "not both"],
    [{ key: DEV_KEY, client_ip: "127.0.0.1:80" }, "client_ip"],
  ]) {
    expect(await post(body)).toMatchObject({
      status: 400,
      json: { code: "invalid_argument", message: expect.stringContaining(field) },
    });
  }
});

test("two keys with one prefix both verify", async () => {
  const first = await service.mint();
  const twin = { id: randomUUID(), key: first.key.slice(0, 12) + randomKey().slice(12) };
  await service.sql`
    insert into strathon_auth.api_keys (id, project_id, name, key_prefix, key_hash, scopes)
    values (${twin.id}, ${DEFAULT_PROJECT}, 'twin', ${first.key_prefix}, ${createHash("sha256").update(twin.key).digest()}, '{a:b}')`;
  const answers = await Promise.all([service.verify(first.key), service.verify(twin.key)]);
  expect(answers.map(({ json }) => json.key_id)).toEqual([first.id, twin.id]);
});

test("no key reaches a table, a log or an error, wherever a caller puts it", async () => {
  const { key } = await service.mint({ scopes: ["*"] });
  expect(key).toMatch(KEY_FORMAT);
  const headers = { "user-agent": `tool/1 ${key}`, "x-request-id": key, "content-type": "application/json" };
  const send = (method, path, body) => http(service.origin, method, path, { key, body, headers });
  expect((await send("POST", "/v1/api_keys", { name: "audited" })).status).toBe(201);
  const refused = [
    ...[
      { name: key },
      { name: "n", metadata: { a: key } },
      { name: "n", scopes: [key] },
      { [key]: 1 },
      `{"name": ${key}}`,
    ].map((body) => send("POST", "/v1/api_keys", body)),
    ...[
      `/v1/api_keys/${key}`,
      `/${key}`,
      `/v1/projects/${key}`,
      `/v1/verify?${key}`,
      `/v1/audit/events?filter=${key}`,
    ].map((path) => send("GET", path)),
    send("POST", VERIFY_KEY, { requiredScopes: key }),
    send("POST", VERIFY_KEY, `{"key": ${key}}`),
    send("POST", "/strathon.auth.v1.ApiKeyService/CreateKey", { [key]: 1 }),
  ];
  const answers = await Promise.all(refused);
  for (const { status } of answers) expect([400, 404]).toContain(status);

  const everything = [JSON.stringify(answers), await dump(service.sql), service.stdout, service.stderr].join("\n");
  expect(everything).toContain(good.key_prefix);
  for (const secret of [key, good.key, invalid.revoked, DEV_KEY])
    expect(everything).not.toContain(secret.slice(12, 30));
});
