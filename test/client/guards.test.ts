// What is particular to Node's adapters. The scenarios that all languages share are in interop/receivers.test.ts.
import { createServer } from "node:http";
import { createContextValues } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { getRequestListener } from "@hono/node-server";
import express from "express";
import fastify from "fastify";
import {
  contextValuesOf,
  createManagementClient,
  createVerifier,
  Failure,
  fastifyRequireKey,
  fetchRequireKey,
  identityKey,
  identityOf,
  LimitExceeded,
  optionalIdentityOf,
  ProjectService,
  requireKey,
  requireKeyInterceptor,
  resultToJson,
} from "strathon-auth/client";
import { createFakeVerifier, fakeIdentity, withIdentity } from "strathon-auth/testing";
import { beforeAll, describe, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { listening, must } from "../support/process.js";
import { DEV_KEY, http, startService } from "../support/service.js";

const RPC = "/strathon.auth.v1.ProjectService/GetProject";
const limits = [{ amount: 10, per: "total" }];
let [service, verifier] = [];

function newVerifier() {
  const made = createVerifier({ endpoint: service.origin, timeoutMs: 20_000 });
  defer(() => made.close());
  return made;
}

beforeAll(async () => {
  service = await startService();
  verifier = newVerifier();
});

const post = (origin, key, headers) =>
  http(origin, "POST", RPC, { key, body: {}, headers: { "content-type": "application/json", ...headers } });
const serving = (...handlers) => listening(createServer(express().use(...handlers)));
const answer = (request, response) =>
  response.json({ project: { id: optionalIdentityOf(request)?.keyId ?? "nobody" } });

function connectApp(interceptors, contextValues = contextValuesOf) {
  const getProject = (_, { values }) => ({ project: { id: values.get(identityKey)?.keyId ?? "nobody" } });
  return connectNodeAdapter({
    interceptors,
    contextValues,
    routes: (router) => router.service(ProjectService, { getProject }),
  });
}

/** Each gives a Node request listener with one guard, which answers with the caller's key id. */
const APPS = {
  Express: (options) => express().use(requireKey(verifier, options), answer),
  async Fastify(options) {
    const app = fastify().addHook("onRequest", fastifyRequireKey(verifier, options));
    app.post(RPC, async (request) => ({ project: { id: optionalIdentityOf(request)?.keyId ?? "nobody" } }));
    await app.ready();
    return app.routing;
  },
  Fetch(options) {
    const guard = fetchRequireKey(verifier, options);
    const handle = (identity) => Response.json({ project: { id: identity?.keyId ?? "nobody" } });
    return getRequestListener((request, { incoming }) => guard(request, handle, incoming), {
      overrideGlobalObjects: false,
    });
  },
  Connect: (options) => connectApp([requireKeyInterceptor(verifier, options)]),
};

describe.each(Object.keys(APPS))("%s", (name) => {
  const alone = async (options) => listening(createServer(await APPS[name](options)));
  async function behindNodeGuard(options) {
    const [guard, app] = [requireKey(verifier, { cost: 2 }), await APPS[name](options)];
    return listening(createServer((request, response) => guard(request, response, () => app(request, response))));
  }

  test.each([
    [{ cost: 1 }, 200, 8],
    [{ cost: 5 }, 200, 5],
    [{ cost: 11 }, 429, 8],
    [{ cost: 5, scopes: ["a:b"] }, 403, 8],
    [{ cost: 5, skip: () => true }, 200, 8],
  ])("behind a node:http guard that costs 2, %j gives %i and leaves %i", async (options, status, remaining) => {
    const { id, key } = await service.mint({ limits });
    const got = await post(await behindNodeGuard(options), key);
    expect([got.status, got.headers.ratelimit, got.json.project?.id]).toEqual([
      status,
      `"total";r=${remaining}`,
      status === 200 ? id : undefined,
    ]);
  });

  test("a later guard checks the address that it believes", async () => {
    const origin = await behindNodeGuard({ trustedProxies: ["127.0.0.1"] });
    const { key } = await service.mint({ limits, allowed_ips: ["127.0.0.1", "192.0.2.1"] });
    expect((await post(origin, key, { "x-forwarded-for": "192.0.2.2" })).status).toBe(403);
    const { status, headers } = await post(origin, key, { "x-forwarded-for": "192.0.2.1" });
    expect([status, headers.ratelimit]).toEqual([200, '"total";r=6']);
  });

  test("only `true` skips", async () => {
    expect((await post(await alone({ skip: () => true }))).json).toEqual({ project: { id: "nobody" } });
    for (const skip of [async () => true, () => 1, () => "true", () => undefined]) {
      expect((await post(await alone({ skip }))).status).toBe(401);
    }
  });

  test("a skip that throws lets nothing through, and one that is no function is refused", async () => {
    const { status, text } = await post(await alone({ skip: () => JSON.parse("") }), DEV_KEY);
    expect([status, text]).toEqual([503, expect.stringContaining("skip: the function threw")]);
    await expect(alone({ skip: true })).rejects.toThrow("skip must be a function");
  });
});

test("another verifier, or another key, is a fresh verification", async () => {
  const [first, second] = [await service.mint({ limits }), await service.mint({ limits })];
  const twoVerifiers = await serving(requireKey(verifier), requireKey(newVerifier()), answer);
  expect((await post(twoVerifiers, first.key)).headers.ratelimit).toBe('"total";r=8');

  const swap = (request, _, next) => {
    request.headers.authorization = `Bearer ${second.key}`;
    next();
  };
  const { json, headers } = await post(
    await serving(requireKey(verifier), swap, requireKey(verifier), answer),
    first.key,
  );
  expect([json.project.id, headers.ratelimit]).toEqual([second.id, '"total";r=9']);
});

test("a guard that sees the same request again refuses it once its key is revoked", async () => {
  const { id, key } = await service.mint();
  const [guard, request] = [
    fetchRequireKey(verifier),
    new Request("http://a", { headers: { authorization: `Bearer ${key}` } }),
  ];
  const status = async () => (await guard(request, () => new Response())).status;
  expect([await status(), await status()]).toEqual([200, 200]);
  await service.rest("DELETE", `/v1/api_keys/${id}`);
  expect(await status()).toBe(401);
});

test("sub-requests of one Node request each get their own identity, and a socket is no request", async () => {
  const guard = fetchRequireKey(createFakeVerifier({ stra_test_key_a: { name: "a" }, stra_test_key_b: { name: "b" } }));
  const origin = { rawHeaders: [], socket: {} };
  const nameOf = async (key, from) => {
    const request = new Request("http://a", { headers: { authorization: `Bearer stra_test_key_${key}` } });
    return (await guard(request, ({ name }) => new Response(name), from)).text();
  };
  expect(await Promise.all([nameOf("a", origin), nameOf("b", origin)])).toEqual(["a", "b"]);
  await expect(nameOf("a", origin.socket)).rejects.toThrow("must be an address or Node's request");
});

test("Connect charges each call once, even if calls share their context values", async () => {
  const shared = createContextValues();
  const copy = (next) => (request) => next({ ...request });
  const interceptors = [requireKeyInterceptor(verifier), copy, requireKeyInterceptor(verifier, { cost: 2 })];
  const origin = await listening(createServer(connectApp(interceptors, () => shared)));
  const { key } = await service.mint({ limits });
  for (const left of [8, 6]) expect((await post(origin, key)).headers.ratelimit).toBe(`"total";r=${left}`);
});

test("Connect's skip is given the method's full name", async () => {
  const origin = await listening(createServer(APPS.Connect({ skip: (method) => method === RPC })));
  expect((await post(origin)).status).toBe(200);
});

describe("the test helpers", () => {
  test("a fake verifier refuses in the words of the real one", async () => {
    const { key } = await service.mint();
    const fake = createFakeVerifier({ [key]: { scopes: ["traces:write"] } });
    for (const args of [
      [undefined],
      ["Bearer nonsense"],
      ["Bearer stra_test_key_0002"],
      [`Bearer ${key}`, { scopes: ["a:b"] }],
      [`Bearer ${key}`, { scopes: ["not a scope"] }],
      [`Bearer ${key}`, { cost: -1 }],
      [`Bearer ${key}`, { scope: ["a:b"] }],
    ]) {
      const { code, message } = await verifier.verify(...args).catch((error) => error);
      await expect(fake.verify(...args)).rejects.toSatisfy((error) => error.code === code && error.message === message);
    }
    const fields = async (each) => Object.keys(await each.verify(`Bearer ${key}`)).sort();
    expect(await fields(fake)).toEqual(await fields(verifier));
  });

  test("a fake key can stand for an outage or a limit", async () => {
    const fake = createFakeVerifier({
      stra_test_outage: new Failure("unavailable", "down"),
      stra_test_limited: new LimitExceeded("limit exceeded", [], 7),
    });
    const origin = await serving(requireKey(fake), answer);
    expect((await post(origin, "stra_test_outage")).status).toBe(503);
    expect(await post(origin, "stra_test_limited")).toMatchObject({ status: 429, headers: { "retry-after": "7" } });
  });

  test("name a mistake", () => {
    expect(() => createFakeVerifier({ good: {} })).toThrow("must look like a key");
    expect(() => fakeIdentity({ project: "acme" })).toThrow('unknown option "project"');
  });

  test("a request can carry an identity, which gets it past no guard", async () => {
    const request = withIdentity(new Request("http://localhost/"), { projectSlug: "acme" });
    expect(identityOf(request).projectSlug).toBe("acme");
    expect((await fetchRequireKey(verifier)(request, () => new Response())).status).toBe(401);
  });
});

test("resultToJson makes a result that has limits fit for JSON.stringify", async () => {
  const client = createManagementClient({ endpoint: service.origin, apiKey: DEV_KEY });
  defer(() => client.close());
  const result = await client.keys.getKey({ id: (await service.mint({ limits })).id });
  expect(() => JSON.stringify(result)).toThrow("BigInt");
  const apiKey = { limits: [{ amount: "10", per: "total" }], createdAt: expect.stringMatching(/^\d{4}-.*Z$/) };
  expect(JSON.parse(JSON.stringify(resultToJson(result)))).toMatchObject({ apiKey });
  expect(resultToJson(result.apiKey)).toMatchObject(apiKey);
  expect(() => resultToJson([result])).toThrow("takes the result of a management call");
});

test.each(["2", "1.1"])("over HTTP/%s, the client ignores HTTP_PROXY", async (httpVersion) => {
  const proxy = await listening(createServer((_, response) => response.writeHead(502).end()));
  const script = `import { createVerifier } from "strathon-auth/client";
    console.log((await createVerifier({ httpVersion: "${httpVersion}", timeoutMs: 20000 }).verify("Bearer ${DEV_KEY}")).projectSlug);`;
  const proxied = { HTTP_PROXY: proxy, http_proxy: proxy, NO_PROXY: "", no_proxy: "" };
  const env = { ...proxied, STRATHON_ENDPOINT: service.origin };
  expect(await must(process.execPath, ["--input-type=module", "-e", script], { env })).toBe("default\n");
});
