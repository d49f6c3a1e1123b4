// The direct path must be indistinguishable from Connect's adapter. Connect ignores the case of a content type and
// the direct path does not take an upper-case one, so the same bytes can be sent down each.
import { constants } from "node:http2";
import { gzipSync } from "node:zlib";
import { create, fromBinary, toBinary, toJsonString } from "@bufbuild/protobuf";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import {
  BatchVerifyKeysRequestSchema,
  BatchVerifyKeysResponseSchema,
  VerifyKeyRequestSchema,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { createDatabase } from "../support/database.js";
import { DEV_KEY, http, randomKey, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { frame, h2Post, h2Response, h2Session, VERIFY_KEY } from "../support/wire.js";

const TYPES = ["application/grpc", "application/grpc+proto", "application/proto", "application/json"];
const leasedDirectly = new Set();
let service = null;
let keys = null;

beforeAll(async () => {
  service = await startService({ STRATHON_AUTH_CONNECTION_AGE_SECONDS: "0" });
  const rich = await service.mint({
    name: 'é "🔑"',
    metadata: { a: "}", "": "", é: "ü".repeat(200) },
    expires_at: "2999-01-01T00:00:00.5Z",
  });
  const fenced = await service.mint({ allowed_ips: ["192.0.2.1"] });
  const revoked = await service.mint();
  await service.rest("DELETE", `/v1/api_keys/${revoked.id}`);
  keys = [DEV_KEY, rich.key, fenced.key, revoked.key, randomKey(), "", "x".repeat(5000), "x".repeat(70_000)];
});

function encode(type, fields) {
  const message = create(VerifyKeyRequestSchema, fields);
  return Buffer.from(
    type.endsWith("json") ? toJsonString(VerifyKeyRequestSchema, message) : toBinary(VerifyKeyRequestSchema, message),
  );
}

/** What a client can act on. The lease shrinks from call to call, and only the adapter gives a request id. */
function meaning({ status, headers, body }) {
  const type = headers["content-type"];
  const bytes = type.includes("grpc") ? body.subarray(5) : body;
  if (type.includes("grpc") && body.length > 0) expect([body[0], body.readUInt32BE(1)]).toEqual([0, bytes.length]);
  const { leaseMs = 0, ...message } = type.endsWith("json")
    ? JSON.parse(bytes)
    : fromBinary(VerifyKeyResponseSchema, bytes);
  expect(leaseMs).toBeLessThanOrEqual(500);
  const named = ["grpc-status", "grpc-message", "www-authenticate", "retry-after", "cache-control"].map(
    (name) => headers[name],
  );
  return { status, type, named, message, leaseMs };
}

async function bothWays(send, type) {
  const [direct, adapter] = await Promise.all([send(type), send(type.toUpperCase())]);
  expect(adapter.headers["x-request-id"]).toBeDefined();
  const [ours, theirs] = [meaning(direct), meaning(adapter)];
  expect({ ...ours, leaseMs: 0 }).toEqual({ ...theirs, leaseMs: 0 });
  if (ours.leaseMs > 0 && !direct.headers["x-request-id"]) leasedDirectly.add(type);
  return `${direct.headers["x-request-id"] ? "adapter" : "direct"} ${direct.headers["grpc-status"] ?? direct.status}`;
}

test("both give the same answer to generated requests", async () => {
  const session = h2Session(service.origin);
  const mostly = (usual, ...others) =>
    fc.oneof({ weight: 3, arbitrary: fc.constant(usual) }, fc.constantFrom(...others));
  const request = fc.record({
    type: fc.constantFrom(...TYPES),
    key: fc.constantFrom(...keys),
    asHeader: fc.boolean(),
    requiredScopes: mostly([], ["traces:write"], ["a:b"], ["Bad scope é"]),
    clientIp: mostly("", "192.0.2.1", "nonsense"),
    timeout: mostly(undefined, "5S", "1n", "0m", "5000", "0", "soon", "123456789012"),
    encoding: mostly(undefined, "gzip", "identity", "zstd"),
    accept: mostly(undefined, "gzip"),
    damage: mostly("none", "truncated", "empty", "doubled", "garbage", "flag", "bom"),
    cuts: fc.array(fc.nat(60), { maxLength: 3 }),
    http1: fc.boolean(),
  });
  const seen = new Set();

  const property = fc.asyncProperty(
    request,
    async ({ type, key, asHeader, timeout, encoding, accept, damage, cuts, http1, ...fields }) => {
      const grpc = type.includes("grpc");
      let message = encode(type, { ...fields, ...(asHeader ? { authorization: `Bearer ${key}` } : { key }) });
      if (damage === "garbage") message = Buffer.from([0x0a, 0x02, 0xff, 0xfe]);
      if (damage === "bom") message = Buffer.concat([Buffer.from("\ufeff"), message]);
      if (encoding === "gzip") message = gzipSync(message);
      let body = grpc ? frame(message, Number(encoding === "gzip" || damage === "flag")) : message;
      if (damage === "truncated") body = body.subarray(0, -1);
      if (damage === "empty") body = Buffer.alloc(0);
      if (damage === "doubled") body = Buffer.concat([body, body]);
      const named = grpc
        ? { "grpc-timeout": timeout, "grpc-encoding": encoding, "grpc-accept-encoding": accept }
        : { "connect-timeout-ms": timeout, "content-encoding": encoding, "accept-encoding": accept };
      const headers = Object.fromEntries(Object.entries(named).filter(([, value]) => value));
      const edges = [0, ...cuts.toSorted((a, b) => a - b), body.length];
      const pieces = edges.slice(1).map((end, n) => body.subarray(edges[n], end));

      async function send(contentType) {
        const sent = { ...headers, "content-type": contentType };
        if (!http1 || !type.endsWith("json")) return h2Post(session, VERIFY_KEY, sent, ...pieces);
        const response = await http(service.origin, "POST", VERIFY_KEY, { body, headers: sent });
        return { ...response, body: Buffer.from(response.text) };
      }
      seen.add(await bothWays(send, type));
    },
  );
  await fc.assert(property, { seed: 3, numRuns: 1500 });
  expect(leasedDirectly).toEqual(new Set(TYPES));
  const direct = ["0", "3", "7", "16", "200", "400", "401", "403"].map((outcome) => `direct ${outcome}`);
  expect([...seen]).toEqual(
    expect.arrayContaining([...direct, "adapter 0", "adapter 8", "adapter 200", "adapter 429"]),
  );
});

test("both give the same answer to a batch, and to one that is flawed or too long", async () => {
  const session = h2Session(service.origin);
  const requests = [...keys.slice(0, -1).map((key) => ({ key })), { key: DEV_KEY, requiredScopes: ["é"] }, {}];
  const batch = (some) =>
    Buffer.from(toBinary(BatchVerifyKeysRequestSchema, create(BatchVerifyKeysRequestSchema, { requests: some })));
  const whole = batch(requests);
  const paths = [];
  for (const type of TYPES.slice(1, 3)) {
    for (const message of [
      whole,
      batch([]),
      batch(Array(1001).fill({})),
      whole.subarray(0, -9),
      Buffer.concat([whole, Buffer.from([16, 1])]),
    ]) {
      const send = (sent) =>
        h2Post(
          session,
          VERIFY_KEY.replace("Verify", "BatchVerify").concat("s"),
          { "content-type": sent },
          type.includes("grpc") ? frame(message) : message,
        );
      const [direct, adapter] = await Promise.all([send(type), send(type.toUpperCase())]);
      const meaningOf = ({ status, headers, body }) => {
        if (status !== 200) return [status, String(body)];
        const { results } = fromBinary(BatchVerifyKeysResponseSchema, body.subarray(type.includes("grpc") ? 5 : 0));
        return [
          headers["grpc-status"],
          headers["grpc-message"],
          results.map(({ result }) => ({ ...result.value, leaseMs: 0 })),
        ];
      };
      expect(meaningOf(direct)).toEqual(meaningOf(adapter));
      paths.push(direct.headers["x-request-id"] ? "adapter" : "direct");
    }
  }
  expect(paths.join()).toMatch(/^(direct,direct,adapter,adapter,adapter,?){2}$/);
});

test("both report an outage alike", async () => {
  const link = await createLink((await createDatabase()).url);
  const session = h2Session((await startReplica(link.url)).origin);
  link.silence();
  const outcomes = TYPES.map((type) => {
    const message = encode(type, { key: DEV_KEY });
    return bothWays(
      (sent) => h2Post(session, VERIFY_KEY, { "content-type": sent }, type.includes("grpc") ? frame(message) : message),
      type,
    );
  });
  expect(await Promise.all(outcomes)).toEqual(["direct 14", "direct 14", "direct 503", "direct 503"]);
});

test("a cancelled stream harms neither the connection nor the service", async () => {
  const session = h2Session(service.origin);
  const whole = frame(encode("grpc", { key: randomKey() }));
  for (const type of [...TYPES, ...TYPES.map((name) => name.toUpperCase())]) {
    for (const code of [constants.NGHTTP2_CANCEL, constants.NGHTTP2_NO_ERROR, constants.NGHTTP2_INTERNAL_ERROR]) {
      for (const sent of [0, 3, 20, whole.length]) {
        const stream = session.request({ ":method": "POST", ":path": VERIFY_KEY, "content-type": type });
        const response = h2Response(stream);
        await new Promise((written) => stream.write(whole.subarray(0, sent), written));
        stream.close(code);
        expect((await response).headers["grpc-status"]).not.toBe("0");
      }
    }
  }
  const after = await h2Post(
    session,
    VERIFY_KEY,
    { "content-type": TYPES[0] },
    frame(encode("grpc", { key: DEV_KEY })),
  );
  expect([after.headers["grpc-status"], service.stderr, /"error"/.test(service.stdout)]).toEqual(["0", "", false]);
});

test("one HTTP/2 connection carries 100,000 calls", { timeout: 180_000 }, async () => {
  const session = h2Session(service.origin);
  const body = frame(encode("grpc", { key: DEV_KEY }));
  let succeeded = 0;
  await Promise.all(
    Array.from({ length: 100 }, async () => {
      for (let n = 0; n < 1000; n++) {
        const stream = session.request({ ":method": "POST", ":path": VERIFY_KEY, "content-type": "application/grpc" });
        if ((await h2Response(stream.end(body))).headers["grpc-status"] === "0") succeeded++;
      }
    }),
  );
  expect([succeeded, session.closed]).toEqual([100_000, false]);
});
