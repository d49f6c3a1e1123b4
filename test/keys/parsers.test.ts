// Generated input for every parser of the project's own: no crash, no hang, no 500.
import { connect } from "node:net";
import fc from "fast-check";
import { afterEach, beforeAll, expect, test } from "vitest";
import { ROUTES } from "../../src/gateway/routes.js";
import { clientAddress, inRanges } from "../../src/keys/address.js";
import { Failure } from "../../src/keys/failure.js";
import { EARLIEST, formatTime, LATEST, parseTime } from "../../src/keys/time.js";
import { keyFromHeader } from "../../src/keys/token.js";
import { METHODS } from "../support/protocols.js";
import { DEV_KEY, http, startService, UNKNOWN_ID } from "../support/service.js";
import { frame, h2Post, h2Session } from "../support/wire.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});
afterEach(async () => {
  expect([await service.status(DEV_KEY), service.stderr]).toEqual([200, ""]);
  expect(service.stdout).not.toContain('"level":"error"');
});

const check = (arbitrary, predicate, numRuns = 400) =>
  fc.assert(fc.asyncProperty(arbitrary, predicate), { seed: 6, numRuns });
const spliced = (...parts) =>
  fc
    .array(fc.oneof({ weight: 5, arbitrary: fc.constantFrom(...parts) }, fc.string({ unit: "binary", maxLength: 3 })), {
      maxLength: 9,
    })
    .map((list) => list.join(""));
const onTheWire = (text) =>
  Buffer.from(text)
    .toString("latin1")
    .replace(/[^ -~\x80-\xff]/g, "");
const bytes = fc.uint8Array({ maxLength: 60 }).map((array) => Buffer.from(array));
const times = spliced(
  "2999-01-31",
  "0000-01-01",
  "9999-12-31",
  "-02-30",
  "T",
  " ",
  "23:59",
  ":60",
  ":59",
  ".123456789",
  "Z",
  "+14:00",
  "-23",
);

test("the Authorization header", () =>
  check(spliced("Bearer", "bearer ", " ", "\t", "stra_", DEV_KEY, ",", '"'), async (header) => {
    const key = keyFromHeader(header);
    if (!(key instanceof Failure)) expect(key).toMatch(/^stra_[\w-]+$/);
    const authorization = onTheWire(header);
    const { status } = await http(service.origin, "GET", "/v1/verify", { headers: { authorization } });
    expect(status).toBe(new RegExp(`^ *bearer +${DEV_KEY}\\s*$`, "i").test(authorization) ? 200 : 401);
  }));

test("routes and queries", () => {
  const roots = fc.constantFrom(
    "/",
    "/v1/api_keys",
    "/v1/projects",
    "/v1/audit/events",
    "/v1/verify",
    "/v1/forward_auth/",
  );
  const tail = spliced(
    "/",
    "..",
    "%",
    "%00",
    "%ff",
    "%2f",
    "?",
    "&",
    "=",
    "limit",
    "cursor",
    "scope",
    "#",
    "rotate",
    UNKNOWN_ID,
    "__proto__",
  );
  return check(
    fc.tuple(fc.constantFrom("GET", "POST", "PATCH", "OPTIONS"), roots, tail),
    async ([method, root, rest]) => {
      expect((await service.rest(method, root + onTheWire(rest).replaceAll(" ", "+"))).status).toBeLessThan(500);
    },
  );
});

test("bodies", () => {
  const text = fc.oneof(
    fc.string({ unit: "binary" }),
    times,
    fc.constantFrom("a:b", "192.0.2.0/24", "abc", "\ud800", "\0"),
  );
  const value = fc.oneof(text, fc.array(text), fc.dictionary(text, text), fc.jsonValue({ maxDepth: 2 }));
  const field = fc.constantFrom(
    "name",
    "scopes",
    "expires_at",
    "allowed_ips",
    "metadata",
    "slug",
    "api_key_scopes",
    "__proto__",
    "constructor",
  );
  const body = fc.oneof(bytes, fc.json(), {
    weight: 6,
    arbitrary: fc.dictionary(field, value, { maxKeys: 2 }).map((fields) => ({ name: "n", ...fields })),
  });
  const paths = ROUTES.filter(({ verb, path }) => verb === "POST" && !path.includes("{")).map(({ path }) => path);
  const headers = fc.constantFrom(
    {},
    {},
    {},
    { "content-encoding": "gzip" },
    { "content-type": "text/plain; charset=nonsense" },
  );
  return check(
    fc.tuple(fc.constantFrom(...paths), body, headers),
    async ([path, body, headers]) => {
      expect([201, 400, 409]).toContain(
        (await http(service.origin, "POST", path, { key: DEV_KEY, body, headers })).status,
      );
    },
    1000,
  );
});

test("dates read back as written, and as Postgres reads them", async () => {
  await check(fc.bigInt(EARLIEST, LATEST), async (time) => {
    const [{ micros }] =
      await service.sql`select (extract(epoch from ${formatTime(time)}::text::timestamptz) * 1e6)::int8 as micros`;
    expect([parseTime(formatTime(time)), BigInt(micros)]).toEqual([time, time]);
  });
  await check(
    times,
    async (text) => {
      const time = parseTime(text);
      expect(time === undefined || parseTime(formatTime(time)) === time).toBe(true);
    },
    5000,
  );
});

test("cursors", () =>
  check(
    fc.oneof(
      fc.string({ unit: "binary", minLength: 1 }),
      times.map((time) => Buffer.from(`${time} ${UNKNOWN_ID} 0`).toString("base64url")),
    ),
    async (cursor) => {
      expect((await service.rest("GET", `/v1/api_keys?${new URLSearchParams({ cursor })}`)).status).toBe(400);
    },
  ));

test("the audit filter", () =>
  check(
    spliced('action eq "a"', "occurred_at ge ", "actor_id", " eq ", " and ", '"', "'", '"0001-01-01"', "\\", "\0", " "),
    async (filter) => {
      expect([200, 400]).toContain(
        (await service.rest("GET", `/v1/audit/events?${new URLSearchParams({ filter })}`)).status,
      );
    },
  ));

test("X-Forwarded-For and address ranges", () =>
  check(
    spliced("10.0.0.1", "192.0.2.1", "::", "ffff:", "[", "]", ":80", "%eth0", "/", "8", ", "),
    async (text) => {
      expect(clientAddress("203.0.113.1", text, ["10.0.0.0/8"])).toBe("203.0.113.1");
      const address = clientAddress("10.0.0.2", `${text}, 198.51.100.7`, ["10.0.0.0/8"]);
      expect([address, inRanges([text, "198.51.100.0/24"], address)]).toEqual(["198.51.100.7", true]);
      expect(inRanges(["198.51.100.0/24"], clientAddress("10.0.0.2", text, ["10.0.0.0/8"]))).toBe(false);
    },
    3000,
  ));

test("RPC framing and messages", () => {
  const session = h2Session(service.origin);
  const framed = fc
    .tuple(bytes, fc.constantFrom(0, 0, 1, 128), fc.option(fc.nat(80), { nil: undefined }))
    .map((parts) => frame(...parts));
  const type = fc.constantFrom("grpc", "grpc+json", "grpc-web", "proto", "json");
  return check(
    fc.tuple(fc.constantFrom(...METHODS), type, fc.oneof(bytes, framed)),
    async ([method, type, body]) => {
      const sent = { "content-type": `application/${type}`, authorization: `Bearer ${DEV_KEY}` };
      const response = await h2Post(session, `/${method.parent.typeName}/${method.name}`, sent, body);
      // gRPC prescribes UNIMPLEMENTED for a unary call with no message or several, so only 13 and 2 are faults.
      expect(response.status).toBeLessThan(500);
      expect(`grpc-status: ${response.headers["grpc-status"]}\r\n${response.body}`).not.toMatch(
        /grpc-status: (13|2)\r/,
      );
    },
    1500,
  );
});

test("protocol detection", () => {
  const preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
  const start = fc.oneof(
    fc.nat(24).map((length) => preface.slice(0, length)),
    fc.constantFrom(
      preface,
      "\x16\x03\x01",
      "GET /health HTTP/1.1\r\n",
      "POST /strathon.auth.v1.ApiKeyService/ListKeys HTTP/1.0\r\n\r\n",
      "POST /strathon.auth.v1.ApiKeyService/ListKeys HTTP/1.1\r\nHost: [\r\n\r\n",
    ),
  );
  return check(fc.tuple(start, bytes, fc.boolean()), async ([start, rest, reset]) => {
    const socket = connect(service.port, "127.0.0.1").on("error", () => {});
    await new Promise((written) => socket.write(start, "latin1", written));
    if (reset) return void socket.resetAndDestroy();
    const answer = await socket
      .end(rest)
      .toArray()
      .catch(() => []);
    expect(Buffer.concat(answer).toString()).not.toMatch(/^HTTP\/1.1 5/);
  });
});
