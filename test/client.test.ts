import { createServer } from "node:http";
import { createServer as createHttp2Server } from "node:http2";
import { Code, ConnectError, createContextValues } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import express from "express";
import fastify from "fastify";
import { beforeAll, describe, expect, test } from "vitest";
import {
  ApiKeyService,
  createManagementClient,
  createVerifier,
  fastifyRequireKey,
  identityKey,
  identityOf,
  peerAddressKey,
  requireKey,
  requireKeyInterceptor,
} from "../src/client/index.js";
import { defer } from "./support/cleanup.js";
import { bulkKey, insertBulkKeys } from "./support/database.js";
import { eventually, freePort, listening, ROOT, run } from "./support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, http, load, randomKey, startReplica, startService } from "./support/service.js";
import { createLink } from "./support/tcp-proxy.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

function verifierFor(endpoint, options) {
  const verifier = createVerifier({ endpoint, ...options });
  defer(verifier.close);
  return verifier;
}

const outcome = (verifier, key, requirements) =>
  verifier.verify(`Bearer ${key}`, requirements).then(
    () => "ok",
    ({ code }) => code,
  );

/** Each answers with the caller's project id. */
const RECEIVERS = {
  "node:http"(verifier, options) {
    const guard = requireKey(verifier, options);
    return createServer((request, response) =>
      guard(request, response, () => response.end(identityOf(request).projectId)),
    );
  },
  Express: (verifier, options) =>
    createServer(
      express().use(requireKey(verifier, options), (request, response) => response.send(identityOf(request).projectId)),
    ),
  async Fastify(verifier, options) {
    const app = fastify().addHook("onRequest", fastifyRequireKey(verifier, options));
    await app.post("/*", async (request) => identityOf(request).projectId).ready();
    return app.server;
  },
  Connect: (verifier, options) =>
    createServer(
      connectNodeAdapter({
        interceptors: [requireKeyInterceptor(verifier, options)],
        contextValues: (request) => createContextValues().set(peerAddressKey, request.socket.remoteAddress),
        routes: (router) =>
          router.rpc(ApiKeyService.method.getKey, (_, { values }) => ({
            apiKey: { id: values.get(identityKey).projectId },
          })),
      }),
    ),
};

describe.each(Object.keys(RECEIVERS))("%s", (name) => {
  async function receiver(endpoint, options) {
    const origin = await listening(await RECEIVERS[name](verifierFor(endpoint), options));
    return (key, headers) =>
      http(origin, "POST", "/strathon.auth.v1.ApiKeyService/GetKey", {
        key,
        body: {},
        headers: { "content-type": "application/json", ...headers },
      });
  }
  const answer = (status, text, headers = {}) => ({ status, text: expect.stringContaining(text), headers });

  test("lets a good key through, and refuses as the service does", async () => {
    const send = await receiver(service.origin, { scopes: ["traces:write"] });
    const [good, unscoped, fenced] = await Promise.all([
      service.mint({ allowed_ips: ["127.0.0.1"] }),
      service.mint({ scopes: ["a:b"] }),
      service.mint({ allowed_ips: ["192.0.2.1"] }),
    ]);
    const challenge = { "www-authenticate": "Bearer" };
    expect(await send(good.key)).toMatchObject(answer(200, DEFAULT_PROJECT));
    expect(await send(undefined)).toMatchObject(answer(401, "Missing or malformed Authorization header", challenge));
    expect(await send(randomKey())).toMatchObject(answer(401, "Invalid API key", challenge));
    expect(await send(unscoped.key)).toMatchObject(answer(403, "missing required scope: traces:write"));
    expect(await send(fenced.key, { "x-forwarded-for": "192.0.2.1" })).toMatchObject(
      answer(403, "request IP not in key's allowed_ips"),
    );
    const behindProxy = await receiver(service.origin, { trustedProxies: ["127.0.0.1"] });
    expect((await behindProxy(fenced.key, { "x-forwarded-for": "192.0.2.1" })).status).toBe(200);
  });

  test("answers 503 when the service is away", async () => {
    const send = await receiver(`http://127.0.0.1:${await freePort()}`);
    expect(await send(DEV_KEY)).toMatchObject(answer(503, "unavailable", { "retry-after": "1" }));
  });
});

test("a mistake in the options is refused at once", () => {
  const verifier = verifierFor(service.origin);
  for (const options of [
    { scope: ["a:b"] },
    ["a:b"],
    { scopes: ["A"] },
    { scopes: "a:b" },
    { trustedProxies: ["proxy"] },
  ]) {
    expect(() => requireKey(verifier, options)).toThrow();
  }
  expect(() => createVerifier({ endpoint: "localhost:4318" })).toThrow("must be a URL");
  expect(() => createVerifier({ url: service.origin })).toThrow('"url"');
  expect(() => createVerifier({ timeoutMs: 0 })).toThrow("timeoutMs");
  expect(() => createManagementClient({ apiKey: undefined })).toThrow("apiKey");
  expect(() => identityOf({})).toThrow("did not pass");
});

test("scopes and the address are enforced on cached answers, which cannot be altered", async () => {
  const link = await createLink(service.origin);
  const verifier = verifierFor(link.url, { timeoutMs: 300 });
  const { key } = await service.mint({ allowed_ips: ["192.0.2.1"] });
  const clientIp = "192.0.2.1";
  const identity = await verifier.verify(`Bearer ${key}`, { clientIp });
  expect(() => identity.scopes.push("*")).toThrow();
  const elsewhere = await Promise.all(
    [undefined, null, "192.0.2.2", "junk"].map((clientIp) => outcome(verifier, key, { clientIp })),
  );
  expect(new Set(elsewhere)).toEqual(new Set(["permission_denied"]));
  link.silence();
  expect(await outcome(verifier, key, { clientIp, scopes: ["traces:write"] })).toBe("ok");
  expect(await outcome(verifier, key, { clientIp, scopes: ["a:b"] })).toBe("permission_denied");
  await expect(verifier.verify(`Bearer ${key}`, { clientIp, scope: ["a:b"] })).rejects.toThrow('"scope"');
});

test("concurrent lookups are shared, and misses are batched", async () => {
  await insertBulkKeys(service.sql, 1500);
  const upstream = createManagementClient({ endpoint: service.origin, apiKey: "" });
  const batches = [];
  const routes = (router) =>
    router.rpc(ApiKeyService.method.batchVerifyKeys, (request) => {
      batches.push(request.requests.length);
      return upstream.keys.batchVerifyKeys(request);
    });
  const verifier = verifierFor(await listening(createHttp2Server(connectNodeAdapter({ routes }))));
  const names = await Promise.all(
    Array.from({ length: 4500 }, async (_, n) => (await verifier.verify(`Bearer ${bulkKey((n % 1500) + 1)}`)).name),
  );
  expect(names).toEqual(names.map((_, n) => `bulk ${(n % 1500) + 1}`));
  expect(batches.sort()).toEqual([1000, 500]);
});

test.each([
  ["no results", () => ({ results: [] })],
  ["an empty result", () => ({ results: [{}] })],
  ["a proxy's own 401", () => Promise.reject(new ConnectError("who are you", Code.Unauthenticated))],
])("%s from the endpoint is an outage, not a verdict", async (_, handler) => {
  const routes = (router) => router.rpc(ApiKeyService.method.batchVerifyKeys, handler);
  const verifier = verifierFor(await listening(createServer(connectNodeAdapter({ routes }))), { httpVersion: "1.1" });
  expect(await outcome(verifier, DEV_KEY)).toBe("unavailable");
});

test("a silent connection meets the deadline and is replaced", async () => {
  const link = await createLink(service.origin);
  const verifier = verifierFor(link.url, { timeoutMs: 300 });
  expect(await outcome(verifier, randomKey())).toBe("unauthenticated");
  link.silence();
  expect(await outcome(verifier, DEV_KEY)).toBe("unavailable");
  link.restore();
  await eventually(async () => expect(await outcome(verifier, DEV_KEY)).toBe("ok"), 5000);
});

test("GOAWAY after GOAWAY fails no call", async () => {
  const upstream = createManagementClient({ endpoint: service.origin, apiKey: "" });
  const routes = (router) =>
    router.rpc(ApiKeyService.method.batchVerifyKeys, (request) => upstream.keys.batchVerifyKeys(request));
  let sessions = 0;
  const server = createHttp2Server(connectNodeAdapter({ routes })).on("session", (session) => {
    sessions++;
    session.once("stream", () => setTimeout(() => session.close(), 60));
  });
  const verifier = verifierFor(await listening(server));
  const busy = load(8, () => outcome(verifier, randomKey()));
  await eventually(() => expect(sessions).toBeGreaterThan(15));
  expect(new Set((await busy.stop()).map(({ value }) => value))).toEqual(new Set(["unauthenticated"]));
});

test.each(["SIGTERM", "SIGKILL"])("the verifier outlives a restart by %s", async (signal) => {
  const first = await startReplica(service.url);
  const verifier = verifierFor(first.origin);
  expect(await outcome(verifier, DEV_KEY)).toBe("ok");
  await first.stop(signal);
  expect(await outcome(verifier, randomKey())).toBe("unavailable");
  await startReplica(service.url, { STRATHON_AUTH_PORT: String(first.port) });
  expect(await outcome(verifier, (await service.mint()).key)).toBe("ok");
});

test("the management client reaches all three services", async () => {
  const { keys, projects, audit, close } = createManagementClient({ endpoint: service.origin, apiKey: `${DEV_KEY}\n` });
  defer(close);
  const { apiKey } = await keys.createKey({ name: "typed" });
  expect((await audit.listAuditEvents({ limit: 1 })).events[0].resource.id).toBe(apiKey.id);
  expect((await projects.getProject({ slug: "default" })).project.id).toBe(DEFAULT_PROJECT);
  await expect(keys.getKey({ id: "x" })).rejects.toMatchObject({ code: Code.InvalidArgument });
});

test("importing the client loads no server or database code, and it lets the process end", async () => {
  const script = `import { createVerifier } from "strathon-auth/client";
    console.log((await createVerifier().verify("Bearer ${DEV_KEY}")).projectId);`;
  const args = ["--import", `${ROOT}test/support/trace-imports.mjs`, "--input-type=module", "-e", script];
  const { stdout, stderr, code } = await run(process.execPath, args, { env: { STRATHON_ENDPOINT: service.origin } });
  expect([stdout, code]).toEqual([`${DEFAULT_PROJECT}\n`, 0]);
  const loaded = [...stderr.matchAll(/(?:dist\/src|node_modules)\/([^/]+)/g)].map(([, name]) => name);
  expect(new Set(loaded)).toEqual(new Set(["client", "keys", "lease", "@bufbuild", "@connectrpc"]));
});
