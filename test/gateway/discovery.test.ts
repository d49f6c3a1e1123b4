// What tools use to find their way with no proto files at hand: OpenAPI, reflection and health checks.

import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { Validator } from "@seriousme/openapi-schema-validator";
import Ajv from "ajv/dist/2020.js";
import addFormats from "ajv-formats";
import { protoPath } from "grpc-health-check";
import { beforeAll, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { eventually, must, ROOT } from "../support/process.js";
import { METHODS } from "../support/protocols.js";
import { DEV_KEY, DEV_KEY_ID, http, randomKey, startReplica, UNKNOWN_ID } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

let url = null;

beforeAll(async () => {
  ({ url } = await createDatabase());
});

test("real requests and responses match /openapi.json, for every operation in it", async () => {
  const link = await createLink(url);
  const service = await startReplica(link.url);
  const { json: description } = await service.rest("GET", "/openapi.json");
  expect(await new Validator().validate(structuredClone(description))).toEqual({ valid: true });
  const ajv = addFormats(new Ajv({ allowUnionTypes: true, strictSchema: false }));
  const expectMatch = ({ schema }, value) =>
    expect(ajv.validate({ ...schema, components: description.components }, value) || ajv.errorsText()).toBe(true);
  const succeeded = new Set();

  async function call(operation, status, { value = "", query = "", body, key = DEV_KEY, headers: sent = {} } = {}) {
    const [verb, path] = operation.split(" ");
    const target = path.replace("{per}", "total").replace(/\{\w+\}/, value) + query;
    const response = await http(service.origin, verb, target, { key, body, headers: sent });
    const { responses, requestBody, parameters = [] } = description.paths[path][verb.toLowerCase()];
    expect([operation, response.status]).toEqual([operation, status]);
    const { content, headers = {} } = responses[status];
    if (content) expectMatch(content[response.headers["content-type"].split(";")[0]], response.json ?? response.text);
    else expect(response.text).toBe("");
    expect("etag" in response.headers).toBe("ETag" in headers);
    for (const [name, { required }] of Object.entries(headers)) {
      if (required || response.json?.limits) expect(response.headers[name.toLowerCase()]).toBeTruthy();
    }
    expect(parameters.map(({ name }) => name)).toEqual(expect.arrayContaining(Object.keys(sent)));
    if (status >= 300) return undefined;
    if (body) expectMatch(requestBody.content["application/json"], body);
    expect(parameters.map(({ name }) => name)).toEqual(expect.arrayContaining([...new URLSearchParams(query).keys()]));
    succeeded.add(operation);
    return response.json;
  }

  const full = {
    name: "n",
    scopes: ["a:b"],
    expires_at: "2999-01-01T00:00:00Z",
    allowed_ips: ["127.0.0.1"],
    metadata: { a: "b" },
    limits: [
      { amount: 5, per: "total" },
      { amount: 5, per: "day" },
      { amount: 5, per: "week", anchor: "2026-01-31T09:00:00Z", time_zone: "Europe/Berlin" },
    ],
  };
  const { id, key } = await call("POST /v1/api_keys", 201, { body: full });
  await call("GET /v1/verify", 200, { key, query: "?scope=a:b&cost=2" });
  await call("GET /v1/verify", 429, { key, query: "?cost=4" });
  await call("GET /v1/verify", 200);
  await call("GET /v1/forward_auth/{scopes}", 200, { value: "-" });
  await call("PATCH /v1/api_keys/{id}", 200, {
    value: id,
    body: { expires_at: null, allowed_ips: null, disabled: false },
  });
  const stale = { "If-Match": '"stale"' };
  const once = { "Idempotency-Key": "once" };
  const adjustKey = "POST /v1/api_keys/{id}/limits/{per}/adjust";
  await call("PATCH /v1/api_keys/{id}", 412, { value: id, body: { name: "m" }, headers: stale });
  await call(adjustKey, 200, { value: id, body: { add_amount: 2 ** 40 }, headers: once });
  await call(adjustKey, 409, { value: id, body: { add_used: -1 }, headers: once });
  const periods = await call("GET /v1/usage/periods", 200, { query: `?key_id=${id}&per=week&limit=5` });
  expect(periods.data).toHaveLength(1);
  await call("POST /v1/api_keys/{id}/rotate", 201, { value: id, body: { grace_period_hours: 1.5 } });
  await call("POST /v1/api_keys/identify", 200, { body: { key } });
  await call("GET /v1/api_keys", 403, { key });
  await call("DELETE /v1/api_keys/{id}", 204, { value: id });
  await call("GET /v1/api_keys/{id}", 200, { value: id });
  for (const query of ["?include_revoked=true", "?limit=1"]) await call("GET /v1/api_keys", 200, { query });
  await call("POST /v1/projects", 201, { body: { name: "n", slug: "described", api_key_scopes: ["a:b"] } });
  await call("POST /v1/projects", 409, { body: { name: "n", slug: "described" } });
  await call("PATCH /v1/projects/{slug}", 200, { value: "described", body: { limits: full.limits } });
  await call("GET /v1/projects/{slug}", 200, { value: "described" });
  await call("GET /v1/project", 200, { headers: { "Strathon-Project": "described" } });
  await call("POST /v1/projects/{slug}/limits/{per}/adjust", 200, { value: "described", body: { add_used: 4 } });
  const near = await call("GET /v1/projects", 200, { query: "?near_limit=true&limit=5" });
  expect(near.data).toMatchObject([{ limits_used: [{ used: 4 }, {}, {}] }]);
  await call("PATCH /v1/projects/{slug}", 200, {
    value: "described",
    body: {
      metadata: { plan: "pro" },
      suspended: true,
      limits: [{ amount: 5, per: "week", anchor: null, time_zone: null }],
    },
  });
  await call("PATCH /v1/projects/{slug}", 412, { value: "described", body: { name: "m" }, headers: stale });
  await call("PATCH /v1/projects/{slug}", 409, { value: "default", body: { suspended: true } });
  await call("DELETE /v1/projects/{slug}", 204, { value: "described" });
  await call("DELETE /v1/projects/{slug}", 409, { value: "default" });
  await call("GET /v1/projects", 200, { query: "?include_deleted=true" });
  const { data } = await call("GET /v1/audit/events", 200, { query: "?limit=100&filter=" });
  await call("GET /v1/audit/events/{id}", 200, { value: data[0].id });
  await call("GET /v1/audit/events/{id}", 404, { value: UNKNOWN_ID });
  await call("GET /v1/audit/events/{id}", 400, { value: "x" });
  await eventually(() => call("GET /v1/audit/events/{id}/verify", 200, { value: data[0].id }));
  await call("GET /v1/audit/events/{id}/verify", 200, { value: UNKNOWN_ID });
  for (const path of ["export", "checkpoint", "anchors", "anchors/status"]) await call(`GET /v1/audit/${path}`, 200);
  const hook = { name: "n", url: "http://127.0.0.1/unlisted", categories: null };
  const { id: value } = await call("POST /v1/audit/streams", 201, { body: hook });
  await call("GET /v1/audit/streams", 200);
  await call("PATCH /v1/audit/streams/{id}", 200, { value, body: { enabled: false } });
  await call("PATCH /v1/audit/streams/{id}", 409, { value, body: { enabled: true } });
  await call("DELETE /v1/audit/streams/{id}", 204, { value });
  await call("GET /v1/usage", 200, { query: `?key_id=${id}&interval=day` });
  await call("GET /v1/usage", 404, { query: `?key_id=${UNKNOWN_ID}` });
  await eventually(async () =>
    expect((await call("GET /v1/usage/keys", 200, { query: "?limit=5" })).data).not.toEqual([]),
  );
  expect((await call("GET /v1/usage/projects", 200, { query: "?limit=5" })).data).not.toEqual([]);
  for (const path of ["", "/keys", "/projects", "/periods"])
    await call(`GET /v1/usage${path}`, 200, { query: "?format=csv" });
  await call("GET /v1/verify", 401, { key });
  for (const path of ["/health", "/ready", "/openapi.json"]) await call(`GET ${path}`, 200);
  link.silence();
  await Promise.all([call("GET /ready", 503), call("GET /v1/verify", 503, { key: randomKey() })]);

  const described = Object.entries(description.paths).flatMap(([path, verbs]) =>
    Object.keys(verbs).map((verb) => `${verb.toUpperCase()} ${path}`),
  );
  expect([...succeeded].sort()).toEqual(described.sort());
});

test("OpenAPI gives amounts 64 bits, and lets only a request set a schedule to null", async () => {
  const { json, text } = await (await startReplica(url)).rest("GET", "/openapi.json");
  const { requestBody, responses } = json.paths["/v1/api_keys"].post;
  const limitIn = ({ content }) => content["application/json"].schema.properties.limits.items;
  const limit = (type) => ({
    properties: { amount: { type: "integer", format: "int64" }, anchor: { type }, time_zone: { type } },
    required: ["amount", "per"],
  });
  expect(limitIn(requestBody)).toMatchObject(limit(["string", "null"]));
  expect(limitIn(responses[201])).toMatchObject(limit("string"));
  expect(text).not.toMatch(/"(clear_\w+|etag)"/);
});

test("no update takes null for a boolean, in OpenAPI or in the gateway", async () => {
  const replica = await startReplica(url);
  const { paths } = (await replica.rest("GET", "/openapi.json")).json;
  const booleans = Object.entries(paths).flatMap(([path, { patch }]) =>
    Object.entries(patch?.requestBody.content["application/json"].schema.properties ?? {})
      .filter(([, { type }]) => type.includes("boolean"))
      .map(([name, { type }]) => ({ path, name, type })),
  );
  expect(booleans.map(({ name }) => name)).toEqual(expect.arrayContaining(["disabled", "suspended", "enabled"]));
  for (const { path, name, type } of booleans) {
    const { status, json } = await replica.rest("PATCH", path.replace(/\{\w+\}/, UNKNOWN_ID), { [name]: null });
    expect([type, status, json.detail]).toEqual(["boolean", 400, `${name}: must be true or false`]);
  }
});

test.each(["api_key", "audit", "project", "usage"])("%s.proto loads by itself, with no include path", (name) => {
  expect(Object.keys(loadSync(`${ROOT}proto/strathon/auth/v1/${name}.proto`)).join()).toMatch(/Service/);
});

test.each(["grpc-v1", "grpc-v1alpha"])("buf curl works by %s reflection alone", async (version) => {
  const { origin } = await startReplica(url);
  const curl = (...args) =>
    must(`${ROOT}node_modules/.bin/buf`, [
      "curl",
      "--protocol=grpc",
      "--http2-prior-knowledge",
      `--reflect-protocol=${version}`,
      ...args,
    ]);
  const listed = (await curl("--list-methods", origin)).trim().split("\n");
  expect(listed).toEqual(
    expect.arrayContaining([
      ...METHODS.map(({ parent, name }) => `${parent.typeName}/${name}`),
      "grpc.health.v1.Health/Check",
    ]),
  );
  const key = await curl(
    "-H",
    `authorization: Bearer ${DEV_KEY}`,
    "-d",
    `{"id": "${DEV_KEY_ID}"}`,
    `${origin}/strathon.auth.v1.ApiKeyService/GetKey`,
  );
  expect(JSON.parse(key).apiKey).toMatchObject({ keyPrefix: "stra_dev_loc", createdAt: expect.any(String) });
});

test("gRPC health follows Postgres and shutdown", async () => {
  const link = await createLink(url);
  const service = await startReplica(link.url);
  const { Health } = grpc.loadPackageDefinition(loadSync(protoPath, { enums: String })).grpc.health.v1;
  const client = new Health(`127.0.0.1:${service.port}`, grpc.credentials.createInsecure());
  defer(() => client.close());
  const ask = (method, request) =>
    new Promise((resolve) => client[method](request, (error, response) => resolve(error?.code ?? response)));
  const check = (...names) => Promise.all(names.map((service) => ask("check", { service })));
  const [SERVING, NOT_SERVING] = [{ status: "SERVING" }, { status: "NOT_SERVING" }];
  const watched = [];
  const watch = client.watch({}).on("data", (status) => watched.push(status));
  const ended = new Promise((resolve) => watch.on("error", () => {}).on("status", resolve));

  expect(await check("", "strathon.auth.v1.ApiKeyService", "nothing")).toEqual([
    SERVING,
    SERVING,
    grpc.status.NOT_FOUND,
  ]);
  expect((await ask("list", {})).statuses.liveness).toEqual(SERVING);
  link.silence();
  expect(await check("", "liveness")).toEqual([NOT_SERVING, SERVING]);
  await eventually(() => expect(watched).toEqual([SERVING, NOT_SERVING]));
  link.restore();
  await eventually(() => expect(watched).toHaveLength(3));
  await service.stop();
  expect([(await ended).code, watched]).toEqual([grpc.status.OK, [SERVING, NOT_SERVING, SERVING, NOT_SERVING]]);
});
