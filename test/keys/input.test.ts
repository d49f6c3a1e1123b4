import { brotliCompressSync, constants, gzipSync } from "node:zlib";
import { beforeAll, describe, expect, test } from "vitest";
import { rpcClient } from "../support/protocols.js";
import { DEV_KEY, DEV_KEY_ID, http, randomKey, startService } from "../support/service.js";
import { frame, h2Post, h2Response, h2Session } from "../support/wire.js";

let service = null;

beforeAll(async () => {
  service = await startService({}, ["--max-old-space-size=64"]);
});

const post = (body, headers, key = DEV_KEY) => http(service.origin, "POST", "/v1/api_keys/", { key, body, headers });
const countKeys = async () => (await service.sql`select from strathon_auth.api_keys`).length;
const many = (count, make) => Array.from({ length: count }, (_, n) => make(n));

describe("as people really send it", () => {
  const name = "Zoë 日本語 مفتاح 🔑";
  const json = JSON.stringify({ name });
  test.each([
    ["curl -d", json, { "content-type": "application/x-www-form-urlencoded" }],
    ["a UTF-8 BOM and CRLF", `\ufeff${json}\r\n`],
    ["UTF-16LE with a BOM", Buffer.from(`\ufeff${json}`, "utf16le")],
    ["UTF-16LE without", Buffer.from(json, "utf16le")],
    ["UTF-16BE with a BOM", Buffer.from(`\ufeff${json}`, "utf16le").swap16()],
    ["gzip", gzipSync(json), { "content-encoding": "gzip" }],
    ["a sloppy header", json, { authorization: `bEARER    ${DEV_KEY}  ` }],
    ["nulls", { name, scopes: null, expires_at: null, allowed_ips: null, metadata: null }],
  ])("%s", async (_, body, headers) => {
    expect(await post(body, headers)).toMatchObject({ status: 201, json: { name } });
  });

  test("a declared code page", async () => {
    const headers = { "content-type": "application/json; charset=iso-8859-1" };
    expect((await post(Buffer.from('{"name":"Zoë"}', "latin1"), headers)).json.name).toBe("Zoë");
  });

  test.each([
    ["2999-03-04T05:06:07Z", "2999-03-04T05:06:07.000000"],
    ["2999-03-04 05:06:07.123456789+02:00", "2999-03-04T03:06:07.123456"],
    ["2999-03-04t23:06:07.5-0130", "2999-03-05T00:36:07.500000"],
    ["2999-03-04 05:06:07+00", "2999-03-04T05:06:07.000000"],
    ["2999-03-04T05:06", "2999-03-04T05:06:00.000000"],
    ["2999-03-04", "2999-03-04T00:00:00.000000"],
  ])("the time %s", async (expires_at, utc) => {
    const { id } = await service.mint({ expires_at });
    expect((await service.rest("GET", `/v1/api_keys/${id.toUpperCase()}/`)).json.expires_at).toBe(`${utc}+00:00`);
  });

  test.each(["true", "True", "1", "yes", "on", "false", "0"])("the boolean %s", async (text) => {
    const { id } = await service.mint();
    await service.sql`update strathon_auth.api_keys set revoked_at = now() where id = ${id}`;
    const listed = await service.rest("GET", `/v1/api_keys?include_revoked=${text}`);
    expect([listed.status, listed.text.includes(id)]).toEqual([200, !["false", "0"].includes(text)]);
  });

  test("text stays text, up to each limit", async () => {
    const body = {
      name: "'); drop table api_keys; -- \\ \" {}".padEnd(100, "x") + "🔑".repeat(100),
      scopes: many(100, (n) => `r${n}:read`),
      allowed_ips: many(100, (n) => `192.0.2.${n}`),
      metadata: { snake_case: "x".repeat(3900), constructor: "null", $typeName: "google.protobuf.Timestamp", "": "\n" },
    };
    const { json } = await service.rest("GET", `/v1/api_keys/${(await service.mint(body)).id}`);
    expect({ name: json.name, scopes: json.scopes, allowed_ips: json.allowed_ips, metadata: json.metadata }).toEqual(
      body,
    );
    const { apiKey } = await rpcClient("connect-json", service.origin)("GetKey", { id: json.id }, DEV_KEY);
    const { events } = await rpcClient("connect-proto-h2", service.origin)("ListAuditEvents", { limit: 1 }, DEV_KEY);
    expect([apiKey.metadata, events[0].afterState.metadata]).toEqual([body.metadata, body.metadata]);
    await service.mint({ name: "orchestra_production_us-east-1_ingest_pipeline_worker_01" });
  });
});

test.each([
  ["body", "{name: 1}"],
  ["body", "[]"],
  ["body", "name=x"],
  ["body", Buffer.from('{"name":"Zoë"}', "latin1")],
  ["body", "[".repeat(60_000)],
  ["64 KiB", { name: "x".repeat(65_536) }],
  ["name", ""],
  ["name", { name: "  " }],
  ["name", { name: 5 }],
  ["name", { name: "x".repeat(201) }],
  ["name", { name: "a\0b" }],
  ["name", '{"name": "\\ud800"}'],
  ['"scope"', { name: "n", scope: ["a:b"] }],
  ...[
    [],
    "a:b",
    [1],
    ["A:b"],
    ["a"],
    ["a:*"],
    ["audit:reed"],
    ["a:".padEnd(129, "b")],
    many(101, (n) => `r${n}:a`),
  ].map((scopes) => ["scopes", { name: "n", scopes }]),
  ...["2020-01-01", "03/04/2027", "2999-02-30", "2999-01-01T24:00", "9999-12-31T23:59:59-05:00", "", 1600000000].map(
    (expires_at) => ["expires_at", { name: "n", expires_at }],
  ),
  ...[
    ["192.0.2.256"],
    ["192.0.2.0/33"],
    ["010.0.0.1"],
    ["example.com"],
    [""],
    "192.0.2.1",
    many(101, (n) => `192.0.2.${n}`),
  ].map((allowed_ips) => ["allowed_ips", { name: "n", allowed_ips }]),
  ...[{ a: 1 }, [], { a: "\0" }, { "\0": "a" }, { a: "x".repeat(4096) }].map((metadata) => [
    "metadata",
    { name: "n", metadata },
  ]),
  ["metadata", '{"name": "n", "metadata": {"__proto__": "x"}}'],
])("bad input %#: a 400 that names %s, nothing written, and 401 first", async (field, body) => {
  const before = await countKeys();
  expect(await post(body)).toMatchObject({ status: 400, json: { detail: expect.stringContaining(field) } });
  expect((await post(body, {}, randomKey())).status).toBe(401);
  expect(await countKeys()).toBe(before);
});

test.each([
  ["GET", "/v1/api_keys?limit=0", undefined, "limit"],
  ["GET", "/v1/api_keys?limit=1001", undefined, "limit"],
  ["GET", "/v1/api_keys?limit=1&limit=2", undefined, "limit"],
  ["GET", "/v1/api_keys?include_revoked=maybe", undefined, "include_revoked"],
  ["GET", "/v1/api_keys?revoked=1", undefined, '"revoked"'],
  ["GET", "/v1/projects/%00", undefined, "slug"],
  ["DELETE", "/v1/api_keys/not-a-uuid", undefined, "id"],
  ["PATCH", `/v1/api_keys/${DEV_KEY_ID}`, {}, "nothing to change"],
  ["PATCH", `/v1/api_keys/${DEV_KEY_ID}`, { name: "" }, "name"],
  ["PATCH", `/v1/api_keys/${DEV_KEY_ID}`, { scopes: null }, "scopes"],
  ["PATCH", `/v1/api_keys/${DEV_KEY_ID}`, { disabled: "yes" }, "disabled"],
  ["POST", `/v1/api_keys/${DEV_KEY_ID}/rotate`, { grace_period_hours: -1 }, "grace_period_hours"],
  ["POST", `/v1/api_keys/${DEV_KEY_ID}/rotate`, '{"grace_period_hours": 1e999}', "grace_period_hours"],
  ["POST", `/v1/api_keys/${DEV_KEY_ID}/rotate?grace_period_hours=0`, undefined, '"grace_period_hours"'],
])("%s %s %j is 400", async (method, path, body, field) => {
  expect(await service.rest(method, path, body)).toMatchObject({
    status: 400,
    json: { detail: expect.stringMatching(`^${field}: `) },
  });
});

test("an unknown route is 404, and a wrong method 405", async () => {
  expect(await service.rest("GET", "/v1/nothing")).toMatchObject({ status: 404, json: { detail: "route not found" } });
  expect(await service.rest("PUT", "/v1/api_keys")).toMatchObject({ status: 405, headers: { allow: "POST, GET" } });
});

describe("over RPC", () => {
  const CREATE_KEY = "/strathon.auth.v1.ApiKeyService/CreateKey";
  const authorization = `Bearer ${DEV_KEY}`;

  test.each([
    ["application/proto", Buffer.from([0x0a, 0x7f]), /"unauthenticated"/, /"invalid_argument"/],
    ["application/json", Buffer.from('{"scope": []}'), /"unauthenticated"/, /"invalid_argument".*scope/],
    ["application/grpc", frame(Buffer.from([0x0a, 0x01, 0xff])), /status 16/, /status 3/],
    ["application/grpc-web", frame(Buffer.from([0x0a, 0x7f])), /grpc-status: 16/, /grpc-status: 3/],
  ])("an undecodable %s request is the caller's fault, after authentication", async (type, body, refused, blamed) => {
    const session = h2Session(service.origin);
    async function send(headers) {
      const response = await h2Post(session, CREATE_KEY, { "content-type": type, ...headers }, body);
      return `status ${response.headers["grpc-status"]} ${response.body}`;
    }
    expect(await send({})).toMatch(refused);
    expect(await send({ authorization })).toMatch(blamed);
  });

  test("a batch may hold 1,000 requests and 1 MiB", async () => {
    const rpc = rpcClient("grpc-js", service.origin);
    const batch = (count, length) =>
      rpc("BatchVerifyKeys", { requests: many(count, () => ({ key: "k".repeat(length) })) });
    expect((await batch(1000, 600)).results).toHaveLength(1000);
    expect(await batch(1001, 1)).toEqual({ code: "invalid_argument", message: "requests: at most 1000" });
    expect(await batch(1000, 1100)).toEqual({
      code: "resource_exhausted",
      message: expect.stringContaining("1 MiB"),
    });
    expect(await rpc("CreateKey", { name: "x".repeat(70_000) }, DEV_KEY)).toMatchObject({ code: "resource_exhausted" });
  });

  test("a batch of countless empty requests is refused before it is decoded, which the heap could not hold", async () => {
    const session = h2Session(service.origin);
    const binary = Buffer.alloc(2 ** 20, Buffer.from([0x0a, 0]));
    const json = Buffer.from(JSON.stringify({ requests: many(340_000, () => ({})) }));
    const tooMany = "requests: at most 1000";
    for (const [headers, body, message] of [
      [{ "content-type": "application/proto" }, binary, tooMany],
      [{ "content-type": "application/json", "content-encoding": "gzip" }, gzipSync(json), tooMany],
      [{ "content-type": "application/grpc", "grpc-encoding": "gzip" }, frame(gzipSync(binary), 1), tooMany],
      [{ "content-type": "application/grpc+json", "grpc-encoding": "gzip" }, frame(json), tooMany],
      [
        { "content-type": "application/grpc" },
        Buffer.concat([frame(Buffer.alloc(0)), frame(binary.subarray(10))]),
        "one whole frame",
      ],
    ]) {
      const response = await h2Post(session, "/strathon.auth.v1.ApiKeyService/BatchVerifyKeys", headers, body);
      expect(decodeURI(response.headers["grpc-message"] ?? response.body)).toContain(message);
    }
  });

  test.each([CREATE_KEY, "/v1/api_keys"])("a request to %s that is reset midway writes nothing", async (path) => {
    const [before, id] = [await countKeys(), `reset-${path.length}`];
    const headers = {
      ":method": "POST",
      ":path": path,
      authorization,
      "content-type": "application/json",
      "x-request-id": id,
    };
    const session = h2Session(service.origin);
    const stream = session.request(headers).on("error", () => {});
    await new Promise((written) => stream.write('{"name": "whole so far"}', written));
    await h2Response(session.request({ ":path": "/ready" }));
    // Unlike close(), this does not end the body first.
    stream.destroy(new Error("gone"));
    await service.says(new RegExp(`${id}.*CreateKey`));
    expect(await countKeys()).toBe(before);
  });

  test("a timestamp out of range is refused", async () => {
    const rpc = rpcClient("grpc-js", service.origin);
    for (const seconds of ["9223372036854775807", "-9223372036854775808"]) {
      expect((await rpc("CreateKey", { name: "n", expiresAt: { seconds } }, DEV_KEY)).message).toMatch(/^expires_at: /);
    }
  });

  test("compression bombs and huge bodies are refused, and the service lives on", async () => {
    const gzip = gzipSync(Buffer.alloc(60e6));
    const brotli = brotliCompressSync(Buffer.alloc(500e6), { params: { [constants.BROTLI_PARAM_QUALITY]: 2 } });
    const session = h2Session(service.origin);
    const connect = (body, encoding) =>
      http(service.origin, "POST", CREATE_KEY, {
        key: DEV_KEY,
        body,
        headers: { "content-type": "application/proto", "content-encoding": encoding },
      });
    const grpc = (body) =>
      h2Post(session, CREATE_KEY, { authorization, "content-type": "application/grpc", "grpc-encoding": "gzip" }, body);
    for (let round = 0; round < 5; round++) {
      expect((await post(gzip, { "content-encoding": "gzip" })).json).toEqual({ detail: "body: larger than 64 KiB" });
      expect((await post(Buffer.alloc(5e6))).json).toEqual({ detail: "body: larger than 64 KiB" });
      expect((await connect(gzip, "gzip")).json.message).toContain("65536 after decompression");
      expect((await connect(brotli, "br")).json.message).toContain("65536 after decompression");
      expect((await connect(Buffer.alloc(5e6), "identity")).json.code).toBe("resource_exhausted");
      expect((await grpc(frame(gzip, 1))).headers["grpc-status"]).toBe("8");
      expect((await grpc(frame(Buffer.alloc(0), 0, 2 ** 32 - 1))).headers["grpc-status"]).toBe("8");
    }
    expect(await service.status(DEV_KEY)).toBe(200);
  });
});
