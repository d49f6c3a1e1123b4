// Requests as proxies and other stacks send them.
import { once } from "node:events";
import { Agent } from "node:http";
import { constants } from "node:http2";
import { connect } from "node:net";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { beforeAll, describe, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { h2Status, rawHttp } from "../support/raw.js";
import { DEV_KEY, DEV_KEY_ID, http, randomKey, startService } from "../support/service.js";
import { frame, h2Post, h2Response, h2Session, VERIFY_KEY } from "../support/wire.js";

const RPC = "/strathon.auth.v1.ApiKeyService";
const authorization = `Bearer ${DEV_KEY}`;
const AUTHORIZED = `Host: x\r\nAuthorization: ${authorization}\r\n`;
const withJson = (json) => `Content-Type: application/json\r\nContent-Length: ${json.length}\r\n\r\n${json}`;

let service = null;

beforeAll(async () => {
  service = await startService();
});

const post = (path, body, type = "application/json") =>
  http(service.origin, "POST", path, { key: DEV_KEY, body, headers: { "content-type": type } });

describe.each(["/v1/verify", "/v1/forward_auth/-", "/v1/api_keys", `${RPC}/ListKeys`])(
  "two credentials at %s",
  (path) => {
    const isRpc = path.startsWith(RPC);
    const other = `Bearer ${randomKey()}`;
    const CASES = [
      [[authorization, other], 401],
      [[other, authorization], 401],
      [[authorization, ""], 401],
      [[authorization, authorization], 200],
    ];

    test("are refused over HTTP/1.1, however many headers lie between", async () => {
      for (const [[first, second], status] of CASES) {
        for (const between of ["", "a: b\r\n".repeat(2500)]) {
          const head = `${isRpc ? "POST" : "GET"} ${path} HTTP/1.1\r\nHost: x\r\n`;
          const headers = `Authorization: ${first}\r\n${between}AUTHORIZATION: ${second}\r\n`;
          expect((await rawHttp(service.port, head + headers + (isRpc ? withJson("{}") : "\r\n"))).status).toBe(status);
        }
      }
    });

    test("are refused over HTTP/2", async () => {
      for (const [values, status] of CASES) {
        const headers = [["content-type", "application/json"], ...values.map((value) => ["authorization", value])];
        expect(await h2Status(service.port, isRpc ? "POST" : "GET", path, headers, isRpc ? "{}" : "")).toBe(status);
      }
    });
  },
);

describe("a body that is not read", () => {
  test.each(["/v1/forward_auth/-", "/v1/verify"])("%s: one that never comes spoils no later request", async (path) => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    defer(() => agent.destroy());
    const statuses = [];
    for (const headers of [{ "content-length": 5 }, { "content-length": 5000 }, {}, { "content-length": 5 }, {}]) {
      statuses.push((await http(service.origin, "GET", path, { key: DEV_KEY, headers, agent })).status);
    }
    expect(statuses).toEqual([200, 200, 200, 200, 200]);
  });

  test("one that does come can be sent to its end", async () => {
    const socket = connect({ port: service.port, host: "127.0.0.1", allowHalfOpen: true });
    socket.write(`POST /v1/forward_auth/- HTTP/1.1\r\n${AUTHORIZED}Content-Length: ${2 ** 23}\r\n\r\n`);
    expect(String(await once(socket, "data"))).toMatch(/^HTTP\/1.1 200.*Connection: close/s);
    expect(await once(socket.end(Buffer.alloc(2 ** 23)), "close")).toEqual([false]);
  });

  test("none at all keeps the connection", async () => {
    const { headers } = await http(service.origin, "POST", "/v1/forward_auth/-", { key: DEV_KEY, body: "" });
    expect(headers.connection).toBe("keep-alive");
  });
});

const H2C = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n";
const CHUNKED = 'Transfer-Encoding: chunked\r\n\r\n8;x=y\r\n{"name":\r\n4\r\n"n"}\r\n0\r\nX-Trailer: t\r\n\r\n';

test.each([
  ["an absolute target", `GET http://x:1/v1/verify?scope=a:b HTTP/1.1\r\n${AUTHORIZED}\r\n`, 200, DEV_KEY_ID],
  ["an absolute target of an RPC", `POST HTTPS://x${RPC}/ListKeys HTTP/1.1\r\n${AUTHORIZED}${withJson("{}")}`, 200],
  ["dots in an absolute target", `GET http://x/v1/forward_auth/BAD/../- HTTP/1.1\r\n${AUTHORIZED}\r\n`, 400],
  ["OPTIONS *", "OPTIONS * HTTP/1.1\r\nHost: x\r\n\r\n", 204],
  [
    "HTTP/1.0 with no Host",
    `POST ${RPC}/ListKeys HTTP/1.0\r\nAuthorization: ${authorization}\r\n${withJson("{}")}`,
    200,
  ],
  ["an empty Host", `POST ${RPC}/BatchVerifyKeys HTTP/1.1\r\nHost:\r\n${withJson("{}")}`, 200],
  ["an IPv6 Host", "GET /health HTTP/1.1\r\nHost: [::1]:4318\r\n\r\n", 200],
  ["no Host", "GET /health HTTP/1.1\r\n\r\n", 400],
  ["two Hosts", "GET /health HTTP/1.1\r\nHost: x\r\nhost: y\r\n\r\n", 400, "Host"],
  ["a malformed Host", "GET /health HTTP/1.1\r\nHost: x/y z\r\n\r\n", 400, "Host"],
  ["an empty line first", "\r\nGET /health HTTP/1.1\r\nHost: x\r\n\r\n", 200],
  ["an offer of h2c", `POST /v1/api_keys HTTP/1.1\r\n${AUTHORIZED}${H2C}${withJson('{"name":"h2c"}')}`, 201, "h2c"],
  [
    "a WebSocket's headers",
    `GET /v1/forward_auth/- HTTP/1.1\r\n${AUTHORIZED}Connection: upgrade\r\nUpgrade: websocket\r\n\r\n`,
    200,
  ],
  [
    "Expect",
    `POST /v1/api_keys HTTP/1.1\r\n${AUTHORIZED}Expect: 100-Continue\r\n${withJson('{"name":"n"}')}`,
    201,
    "100 Continue",
  ],
  ["chunks with extensions and trailers", `POST /v1/api_keys HTTP/1.1\r\n${AUTHORIZED}${CHUNKED}`, 201],
  ["both kinds of length", `POST /v1/api_keys HTTP/1.1\r\n${AUTHORIZED}Content-Length: 3\r\n${CHUNKED}`, 400],
  ["the wrong method for an RPC", `GET ${RPC}/ListKeys HTTP/1.1\r\n${AUTHORIZED}\r\n`, 405, "allow: POST"],
])("HTTP/1.1: %s", async (_, request, status, text = "") => {
  expect(await rawHttp(service.port, request)).toEqual({ status, text: expect.stringContaining(text) });
});

test.each(["/health", "/v1/verify", "/v1/api_keys", `/v1/api_keys/${DEV_KEY_ID}`, "/v1/projects/none"])(
  "HEAD %s is GET without the body",
  async (path) => {
    const { status } = await service.rest("GET", path);
    expect(await service.rest("HEAD", path)).toMatchObject({ status, text: "" });
    const stream = h2Session(service.origin).request({ ":method": "HEAD", ":path": path, authorization });
    expect(await h2Response(stream)).toMatchObject({ status, body: Buffer.alloc(0) });
  },
);

test.each([
  ["the direct path", VERIFY_KEY, frame(Buffer.alloc(0)), "16"],
  ["the adapter", `${RPC}/ListKeys`, frame(Buffer.alloc(0)), "16"],
  ["an undecodable request", VERIFY_KEY, frame(Buffer.from([0xff])), "3"],
  ["two messages", VERIFY_KEY, Buffer.alloc(10), "12"],
])("a gRPC error is Trailers-Only: %s", async (_, path, body, code) => {
  const stream = h2Session(service.origin).request({
    ":method": "POST",
    ":path": path,
    "content-type": "application/grpc",
  });
  const [headers, flags] = await once(stream.end(body), "response");
  expect(headers).toMatchObject({ ":status": 200, "content-type": "application/grpc+proto", "grpc-status": code });
  expect(flags & constants.NGHTTP2_FLAG_END_STREAM).toBeTruthy();
});

const field = (number, bytes) =>
  new BinaryWriter().tag(number, WireType.LengthDelimited).bytes(Buffer.from(bytes)).finish();
const PROTO_ENTRY = Buffer.concat([field(1, "n"), field(5, Buffer.concat([field(1, "__proto__"), field(2, "x")]))]);
const PROTO = 'metadata: "__proto__" cannot be a name';

test.each([
  ["CreateKey", Buffer.from('{"name": "Ren\xe9"}', "latin1"), "body: is not valid UTF-8"],
  ["VerifyKey", Buffer.from('{"key": "Ren\xe9"}', "latin1"), "body: is not valid UTF-8"],
  ["CreateKey", '{"name": "n", "expiresAt": "soon"}', "expires_at: "],
  ["RotateKey", '{"expires_at": 5}', "expires_at: "],
  ["UpdateKey", '{"updateMask": "allowed_ips"}', "update_mask: "],
  ["CreateKey", '{"name": 1}', "name: "],
  ["CreateKey", '{"name": "n", "metadata": {"__proto__": "x"}}', PROTO],
  ["UpdateKey", '{"metadata": {"__pr\\u006fto__": "x"}}', PROTO],
  ["CreateKey", PROTO_ENTRY, PROTO, "application/proto"],
  ["CreateKey", Buffer.from(field(1, [0xe9])), "name: ", "application/proto"],
])("bad input to %s is refused by name (%#)", async (method, body, start, type) => {
  const { status, json } = await post(`${RPC}/${method}`, body, type);
  expect([status, json.code, json.message.slice(0, start.length)]).toEqual([400, "invalid_argument", start]);
});

test("malformed scopes are called what the route calls them", async () => {
  expect((await service.verify(DEV_KEY, "?scope=BAD")).json.detail).toMatch(/^scope: "BAD"/);
  expect((await service.rest("GET", "/v1/forward_auth/BAD")).json.detail).toMatch(/^scopes: "BAD"/);
});

test("a full batch may be compressed, and braces in its strings are not requests", async () => {
  const session = h2Session(service.origin);
  const json = JSON.stringify({ requests: Array.from({ length: 1000 }, () => ({ key: '\\"{{' })) });
  for (const [headers, body, skip] of [
    [{ "content-type": "application/json", "content-encoding": "gzip" }, gzipSync(json), 0],
    [{ "content-type": "application/grpc+json", "grpc-encoding": "br" }, frame(brotliCompressSync(json), 1), 5],
  ]) {
    const response = await h2Post(
      session,
      `${RPC}/BatchVerifyKeys`,
      { ...headers, "content-length": body.length },
      body,
    );
    expect(JSON.parse(response.body.subarray(skip)).results).toHaveLength(1000);
  }
});
