// Limits as their users meet them, on every way in.
import { createServer } from "node:http";
import { fromBinary } from "@bufbuild/protobuf";
import { BinaryReader } from "@bufbuild/protobuf/wire";
import { DurationSchema } from "@bufbuild/protobuf/wkt";
import { Code, createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createConnectTransport, createGrpcTransport } from "@connectrpc/connect-node";
import express from "express";
import fastify from "fastify";
import { beforeAll, describe, expect, test } from "vitest";
import * as client from "../../src/client/index.js";
import { defer } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { total } from "../support/limits.js";
import { metric } from "../support/metrics.js";
import { cli, eventually, listening } from "../support/process.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, http, randomKey, startReplica } from "../support/service.js";

const MAX = Number.MAX_SAFE_INTEGER;
const minute = (amount) => [{ amount, per: "minute" }];

let service = null;

beforeAll(async () => {
  const database = await createDatabase();
  await stopClock(database, "2028-02-10T12:00:43Z");
  service = Object.assign(await startReplica(database.url, { STRATHON_AUTH_METRICS_PORT: "0" }), database);
});

async function statuses(key, ...costs) {
  const seen = [];
  for (const cost of costs) seen.push(await service.status(key, `?cost=${cost}`));
  return seen;
}

const patch = (id, body, key) => service.rest("PATCH", `/v1/api_keys/${id}`, body, key);
const usesOf = async (path, key) => (await service.rest("GET", path, undefined, key)).json.limits_used;

function makeVerifier() {
  const verifier = client.createVerifier({ endpoint: service.origin });
  defer(verifier.close);
  return verifier;
}

describe("over REST", () => {
  test("each answer says where every limit stands, and a refusal names the one that lasts longest", async () => {
    const project = await service.project();
    const limits = [{ amount: 2, per: "second" }, ...minute(2), { amount: MAX, per: "total" }];
    await service.rest("PATCH", `/v1/projects/${project.slug}`, { limits: [{ amount: 100, per: "month" }] });
    const { key, id, ...minted } = await service.mint({ limits }, project.api_key);
    expect(minted.limits).toEqual(limits);
    const policy = '"second";q=2;w=1, "minute";q=2;w=60, "total";q=999999999999999, "project-month";q=100;w=2505600';

    const accepted = await service.verify(key);
    expect(accepted.headers).toMatchObject({
      "ratelimit-policy": policy,
      ratelimit: '"second";r=1;t=1, "minute";r=1;t=17, "total";r=999999999999999, "project-month";r=99;t=1684757',
    });
    expect(accepted.json.lease_ms).toBe(0);
    expect(accepted.json.limits.slice(1, 3)).toEqual([
      { amount: 2, per: "minute", project: false, remaining: 1, window_seconds: 60, reset_seconds: 17 },
      { amount: MAX, per: "total", project: false, remaining: MAX - 1, window_seconds: null, reset_seconds: null },
    ]);
    const forwardAuth = () => http(service.origin, "POST", "/v1/forward_auth/-?cost=0", { key });
    expect(await forwardAuth()).toMatchObject({ status: 200, headers: { "ratelimit-policy": policy } });
    for (const refused of [await service.verify(key), await forwardAuth()]) {
      expect(refused).toMatchObject({
        status: 429,
        json: { detail: "limit exceeded: 2 per minute" },
        headers: {
          "retry-after": "17",
          "ratelimit-policy": policy,
          ratelimit: expect.stringMatching(/r=0;t=17.*r=98/),
        },
      });
    }

    expect(await usesOf(`/v1/api_keys/${id}`, project.api_key)).toEqual([
      { amount: 2, per: "second", used: 2, resets_at: "2028-02-10T12:00:44.000000+00:00" },
      { amount: 2, per: "minute", used: 2, resets_at: "2028-02-10T12:01:00.000000+00:00" },
      { amount: MAX, per: "total", used: 2, resets_at: null },
    ]);
    expect(await usesOf(`/v1/projects/${project.slug}`)).toEqual([
      { amount: 100, per: "month", used: 2, resets_at: "2028-03-01T00:00:00.000000+00:00" },
    ]);
    expect(await metric(service, 'verifications_total{outcome="resource_exhausted"}')).toBeGreaterThanOrEqual(2);
    expect(await metric(service, "draw_batch_size_count")).toBeGreaterThanOrEqual(2);
  });

  test("a key with no limits has none of this", async () => {
    const { key, limits } = await service.mint({ limits: [] });
    const { headers, json } = await service.verify(key, `?cost=${MAX}`);
    expect([limits, headers.ratelimit, json.limits, json.lease_ms > 0]).toEqual([null, undefined, undefined, true]);
  });

  test.each([
    [total(0), 1, "limit exceeded: 0 in total"],
    [total(5), 6, "limit exceeded: 5 in total"],
    [minute(5), 6, "limit exceeded: 5 per minute"],
  ])("waiting cannot help %j at cost %i", async (limits, cost, detail) => {
    const { status, json, headers } = await service.verify((await service.mint({ limits })).key, `?cost=${cost}`);
    expect([status, json.detail, headers["retry-after"]]).toEqual([429, detail, undefined]);
  });

  test("only an accepted request spends, and usage counts each outcome", async () => {
    const project = await service.project();
    const { id, key } = await service.mint({ limits: total(10), scopes: ["api_keys:read"] }, project.api_key);
    for (const query of ["?scope=a:b", "?cost=2&x=1", "?cost=-1"])
      expect(await service.status(key, query)).not.toBe(200);
    expect(await statuses(key, 4, 7, 0, 6, 1, 0)).toEqual([200, 429, 200, 200, 429, 200]);
    expect(await service.status(key, "?scope=a:b")).toBe(403);
    await rpcClient("connect-json", service.origin)("ReportUsage", { reports: [{ key, accepted: 1, cost: 50 }] });
    // A spent key can still manage.
    expect(await usesOf(`/v1/api_keys/${id}`, key)).toMatchObject([{ used: 10 }]);
    await eventually(async () =>
      expect((await service.rest("GET", "/v1/usage/keys", undefined, key)).json.data).toMatchObject([
        { accepted: 5, forbidden: 2, limited: 2, cost: 60 },
      ]),
    );
  });

  test("a project's keys share its limits, and cannot lift them", async () => {
    const body = { name: "n", slug: "capped", api_key_scopes: ["*"], limits: total(3) };
    const project = (await service.rest("POST", "/v1/projects", body)).json;
    expect(project.limits).toEqual(total(3));
    const { key } = await service.mint({ limits: total(1) }, project.api_key);
    expect([await statuses(key, 1, 1), await statuses(project.api_key, 2)]).toEqual([[200, 429], [200]]);
    expect((await service.verify(project.api_key)).json.detail).toBe("project limit exceeded: 3 in total");

    const change = (limits, caller) => service.rest("PATCH", "/v1/projects/capped", { limits }, caller);
    expect((await change(null, project.api_key)).status).toBe(403);
    expect((await service.rest("PATCH", "/v1/projects/capped", { name: "m" })).json.limits).toEqual(total(3));
    expect((await change(null)).json).toMatchObject({ name: "m", limits: null });
    expect(await statuses(project.api_key, 1)).toEqual([200]);
    await change(total(3));
    expect(await statuses(project.api_key, 1)).toEqual([429]);
    const { data } = (await service.rest("GET", `/v1/audit/events?filter=resource_id+eq+"${project.id}"`)).json;
    expect(data.map((event) => [event.before_state?.limits, event.after_state.limits])).toContainEqual([
      total(3),
      null,
    ]);
  });

  test("raising or removing a key's limit hands out its scopes", async () => {
    const { key: caller } = await service.mint({ scopes: ["api_keys:write"] });
    const cases = [
      [total(11), 403],
      [null, 403],
      [minute(1), 403],
      [total(10), 200],
      [[...total(9), ...minute(1000)], 200],
    ];
    const attempt = async ([limits]) => {
      const { id } = await service.mint({ scopes: ["a:b"], limits: total(10) });
      return [limits, (await patch(id, { limits }, caller)).status];
    };
    expect(await Promise.all(cases.map(attempt))).toEqual(cases);
  });

  test.each([
    [{ amount: 1, per: "second" }, "limits: must be an array"],
    [["100/s"], "limits[0]: must be an object"],
    [[{ amount: 1, per: "second", burst: 2 }], 'limits[0]: "burst" is unknown'],
    [[{ per: "second" }], "limits[0].amount: must be a whole number"],
    ...[-1, 1.5, MAX + 1, null, true, "many"].map((amount) => [[{ amount, per: "day" }], "limits[0].amount: must be"]),
    [[{ amount: 1 }], "limits[0].per: must be a string"],
    [[...total(1), { amount: 1, per: "fortnight" }], 'limits[1].per: "fortnight" is not one of second,'],
    [[...total(1), ...total(2)], 'limits[1].per: "total" is given more than once'],
  ])("%j is refused by name", async (limits, start) => {
    for (const [path, body] of [
      ["/v1/api_keys", { name: "n", limits }],
      ["/v1/projects", { name: "n", slug: "never", limits }],
    ]) {
      const { status, json } = await service.rest("POST", path, body);
      expect([status, json.detail.slice(0, start.length)]).toEqual([400, start]);
    }
  });

  test.each(["", "-1", "1.5", "1e3", "x", String(MAX + 1), "1&cost=1"])("cost=%s is refused by name", async (cost) => {
    expect(await service.verify(DEV_KEY, `?cost=${cost}`)).toMatchObject({
      status: 400,
      json: { detail: expect.stringMatching(/^cost: /) },
    });
    expect(await service.status(randomKey(), `?cost=${cost}`)).toBe(401);
  });

  test("the tables take no limit that the service could not read", async () => {
    const { id } = await service.mint();
    for (const limits of [
      '[{"amount": 1, "per": "fortnight"}]',
      '[{"amount": 1.5, "per": "day"}]',
      '[{"per": "day"}]',
      "{}",
    ]) {
      const update = service.sql`update strathon_auth.api_keys set limits = ${limits}::text::jsonb where id = ${id}`;
      await expect(update).rejects.toThrow(/check constraint|array/);
    }
  });
});

describe("over RPC", () => {
  test.each(PROTOCOLS)("%s sets limits, spends a cost and is refused", async (protocol) => {
    const call = rpcClient(protocol, service.origin);
    const { key } = await call("CreateKey", { name: "n", limits: minute(5) }, DEV_KEY);
    expect(await call("VerifyKey", { key, cost: 9, refresh: true })).toMatchObject({ code: "ok" });
    expect(await call("VerifyKey", { key, cost: 4 })).toMatchObject({ code: "ok", limits: [{ resetSeconds: 17 }] });
    const { results } = await call("BatchVerifyKeys", { requests: [{ key }, { key }, { key: DEV_KEY }] });
    const refusal = { code: "resource_exhausted", message: "limit exceeded: 5 per minute" };
    expect(results).toMatchObject([
      { identity: { limits: [{ per: "minute" }] } },
      { refusal: { ...refusal, retryAfterSeconds: 17, limits: [{ windowSeconds: 60 }] } },
      { identity: {} },
    ]);
    expect(await call("VerifyKey", { key })).toEqual(refusal);
    expect((await call("VerifyKey", { key, cost: String(2 ** 53) })).message).toMatch(/^cost: /);
    const tooMuch = { name: "n", limits: total(String(2 ** 53)) };
    expect((await call("CreateKey", tooMuch, DEV_KEY)).message).toMatch(/^limits\[0\].amount: /);
  });

  // Compression takes a call off the direct path.
  const gzip = { name: "gzip", compress: async (bytes) => (await import("node:zlib")).gzipSync(bytes) };
  describe.each([
    ["directly", {}],
    ["through the adapter", { sendCompression: gzip, compressMinBytes: 0 }],
  ])("%s", (_, options) => {
    test.each([
      ["gRPC", (baseUrl) => createGrpcTransport({ baseUrl, idleConnectionTimeoutMs: 1, ...options })],
      ["Connect", (baseUrl) => createConnectTransport({ baseUrl, httpVersion: "1.1", ...options })],
    ])("%s carries the headers and a RetryInfo", async (_, transport) => {
      const { verifyKey } = createClient(client.ApiKeyService, transport(service.origin));
      const { key } = await service.mint({ limits: minute(1) });
      let header = null;
      const { limits } = await verifyKey({ key }, { onHeader: (given) => (header = given) });
      expect(limits).toMatchObject([{ amount: 1n, per: "minute", project: false, remaining: 0n, windowSeconds: 60 }]);
      expect([header.get("ratelimit"), header.has("x-request-id")]).toEqual([
        '"minute";r=0;t=17',
        "sendCompression" in options,
      ]);

      const { code, metadata, details } = await verifyKey({ key }).catch((error) => error);
      expect([code, metadata.get("retry-after"), details[0].type]).toEqual([
        Code.ResourceExhausted,
        "17",
        "google.rpc.RetryInfo",
      ]);
      expect(Buffer.from(metadata.get("google.rpc.retryinfo-bin"), "base64")).toEqual(Buffer.from(details[0].value));
      const reader = new BinaryReader(details[0].value);
      expect([reader.tag()[0], fromBinary(DurationSchema, reader.bytes()).seconds]).toEqual([1, 17n]);
      expect((await verifyKey({ key, cost: 2n }).catch((error) => error)).details).toEqual([]);
    });
  });

  test("UpdateProject with no mask changes what is given, as it did before it had one", async () => {
    const call = rpcClient("connect-json", service.origin);
    const { slug } = await service.project();
    const update = async (request) => (await call("UpdateProject", { slug, ...request }, DEV_KEY)).project;
    expect(await update({ limits: total(1) })).toMatchObject({ name: "Test", limits: [{ per: "total" }] });
    expect(await update({ name: "New" })).toMatchObject({ name: "New", limits: [{ per: "total" }] });
    expect(await update({ updateMask: "limits" })).not.toHaveProperty("limits");
  });
});

describe("the Node client", () => {
  test("counts each of many simultaneous requests, in a few calls", async () => {
    const verifier = makeVerifier();
    const { key } = await service.mint({ limits: total(70) });
    const before = await metric(service, "draw_batch_size_count");
    const burst = async () => {
      const outcomes = await Promise.allSettled(Array.from({ length: 50 }, () => verifier.verify(`Bearer ${key}`)));
      return outcomes.map(({ reason }) => reason?.code ?? "ok").sort();
    };
    expect(await burst()).toEqual(Array(50).fill("ok"));
    expect(await burst()).toEqual([...Array(20).fill("ok"), ...Array(30).fill("resource_exhausted")]);
    expect((await metric(service, "draw_batch_size_count")) - before).toBeLessThan(10);
  });

  test("one request's 429 is not another's", async () => {
    const verifier = makeVerifier();
    const header = `Bearer ${(await service.mint({ limits: total(5) })).key}`;
    const [large, small] = await Promise.allSettled([verifier.verify(header, { cost: 6 }), verifier.verify(header)]);
    expect(large.reason).toBeInstanceOf(client.LimitExceeded);
    expect(small.value.limits).toMatchObject([{ amount: 5, remaining: 4 }]);
    await expect(verifier.verify(header, { cost: 0.5 })).rejects.toThrow(/^cost: /);
  });

  test("follows a limit that is added and removed, and reports the cost of what its cache served", async () => {
    const verifier = makeVerifier();
    const project = await service.project();
    const { id, key } = await service.mint({}, project.api_key);
    let accepted = 0;
    async function verify() {
      const identity = await verifier.verify(`Bearer ${key}`, { cost: 3 });
      accepted++;
      return identity;
    }
    // An answer that is slow to arrive has no lease left, so the next one may be the first that is cached.
    const expectCached = () => eventually(async () => expect(await verify()).toBe(await verify()));
    await expectCached();
    await patch(id, { limits: total(3) }, project.api_key);
    await verify();
    await expect(verify()).rejects.toThrow("limit exceeded: 3 in total");
    await patch(id, { limits: null }, project.api_key);
    await expectCached();
    await eventually(async () =>
      expect((await service.rest("GET", "/v1/usage/keys", undefined, project.api_key)).json.data).toMatchObject([
        { accepted, limited: 1, cost: 3 * accepted },
      ]),
    );
  });

  const cost = ({ headers, header }) => JSON.parse(headers?.["x-cost"] ?? header.get("x-cost"));
  const hosts = {
    express: (verifier) =>
      createServer(express().use(client.requireKey(verifier, { cost }), (_, response) => response.end())),
    async fastify(verifier) {
      const app = fastify().addHook("onRequest", client.fastifyRequireKey(verifier, { cost }));
      await app.post("/*", async () => "").ready();
      return app.server;
    },
    connect: (verifier) =>
      createServer(
        connectNodeAdapter({
          interceptors: [client.requireKeyInterceptor(verifier, { cost })],
          routes: (router) => router.service(client.ProjectService, { getProject: () => ({}) }),
        }),
      ),
  };

  test.each(Object.keys(hosts))("%s hands the end user the headers and the 429", async (name) => {
    const origin = await listening(await hosts[name](makeVerifier()));
    const { key } = await service.mint({ limits: minute(5) });
    const send = (given) =>
      http(origin, "POST", "/strathon.auth.v1.ProjectService/GetProject", {
        key,
        body: {},
        headers: { "x-cost": given, "content-type": "application/json" },
      });
    const headers = { "ratelimit-policy": '"minute";q=5;w=60', ratelimit: '"minute";r=2;t=17' };
    expect(await send("3")).toMatchObject({ status: 200, headers });
    expect(await send("3")).toMatchObject({ status: 429, headers: { ...headers, "retry-after": "17" } });
    for (const bad of ["-1", "null", "throws"]) {
      expect(await send(bad)).toMatchObject({ status: 400, text: expect.stringContaining("cost: ") });
    }
    expect(() => client.requireKey(makeVerifier(), { cost: -1 })).toThrow(/^cost: /);
  });
});

test("the command line sets limits, shows their use, and verifies for free", async () => {
  const env = { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY };
  const run = async (line, input) => (await cli(line.split(" "), env, input)).stdout;
  const { id, key } = JSON.parse(await run("keys create --name n --limit 100/s --limit 1_000/Month --json"));
  await statuses(key, 7);
  const [verified, got, bad] = await Promise.all([
    run("keys verify", key),
    run(`keys get ${id}`),
    cli(["keys", "create", "--name", "n", "--limit", "5/fortnight"], env),
    run("projects create --name n --slug by-cli --limit 5/total"),
  ]);
  expect(verified).toMatch(/limits +93 left of 100 per second, 993 left of 1000 per month\n/);
  expect(got).toMatch(/limits_used +7 of 100 per second \(resets 2028-02-10T12:00:44Z\), 7 of 1000 per month/);
  expect(bad).toMatchObject({ code: 2, stderr: expect.stringContaining('--limit: "5/fortnight" is not a limit') });
  expect(await run("projects get by-cli")).toMatch(/limits_used +0 of 5 in total\n/);
  expect(await run("projects update by-cli --limit 9/d")).toMatch(/name +n\n.*limits +9 per day\n/s);
  const cleared = [run("projects update by-cli --clear-limits"), run(`keys update ${id} --clear-limits`)];
  for (const text of await Promise.all(cleared)) expect(text).toMatch(/limits +-\n/);
});
