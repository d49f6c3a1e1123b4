import nodeHttp, { createServer } from "node:http";
import { createServer as createHttp2Server } from "node:http2";
import { createServer as createTcpServer } from "node:net";
import { networkInterfaces } from "node:os";
import { setImmediate as nextTurn, setImmediate } from "node:timers/promises";
import { Code, ConnectError, createContextValues } from "@connectrpc/connect";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import express from "express";
import fastify from "fastify";
import { beforeAll, describe, expect, test, vi } from "vitest";
import {
  ApiKeyService,
  contextValuesOf,
  createManagementClient,
  createVerifier,
  fastifyRequireKey,
  identityKey,
  identityOf,
  peerAddressKey,
  requireKey,
  requireKeyInterceptor,
} from "../../src/client/index.js";
import { createBalancer } from "../support/balancer.js";
import { writeCertificate } from "../support/certificate.js";
import { defer, tempDir } from "../support/cleanup.js";
import { bulkKey, insertBulkKeys } from "../support/database.js";
import { eventually, freePort, listening, ROOT, run } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { h2Status } from "../support/raw.js";
import {
  DEFAULT_PROJECT,
  DEV_KEY,
  http,
  load,
  randomKey,
  reservedPort,
  startReplica,
  startService,
} from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

function verifierFor(endpoint, options) {
  const verifier = createVerifier({ endpoint, timeoutMs: 15_000, onError() {}, ...options });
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
        contextValues: contextValuesOf,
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

  test("refuses two Authorization headers that differ", async () => {
    const send = await receiver(service.origin);
    const [good, bad] = [`Bearer ${DEV_KEY}`, `Bearer ${randomKey()}`];
    const status = async (...authorization) => (await send(undefined, { authorization })).status;
    expect([await status(good, bad), await status(bad, good), await status(good, good)]).toEqual([401, 401, 200]);
  });

  test("answers 503 when the service is away", async () => {
    const send = await receiver(`http://127.0.0.1:${await freePort()}`);
    expect(await send(DEV_KEY)).toMatchObject(answer(503, "unavailable", { "retry-after": "1" }));
  });
});

test("a Connect server may give the interceptor the address alone", async () => {
  const { key } = await service.mint({ allowed_ips: ["192.0.2.1"] });
  const adapter = connectNodeAdapter({
    interceptors: [requireKeyInterceptor(verifierFor(service.origin))],
    contextValues: () => createContextValues().set(peerAddressKey, "192.0.2.1:5000"),
    routes: (router) => router.rpc(ApiKeyService.method.getKey, () => ({})),
  });
  expect((await rpcClient("connect-json", await listening(createServer(adapter)))("GetKey", {}, key)).code).toBe("ok");
});

test("two Authorization headers are refused over HTTP/2 too", async () => {
  const guard = requireKey(verifierFor(service.origin));
  const server = createHttp2Server((request, response) => guard(request, response, () => response.end()));
  const { port } = new URL(await listening(server));
  const status = (...keys) =>
    h2Status(
      port,
      "GET",
      "/",
      keys.map((key) => ["authorization", `Bearer ${key}`]),
    );
  expect([await status(DEV_KEY, randomKey()), await status(DEV_KEY)]).toEqual([401, 200]);
});

// The test run fails on an unhandled error, as a host would.
test.each(["node:http", "Express", "Fastify"])("%s: a host that answers first is left alone", async (name) => {
  const { verify } = verifierFor(service.origin);
  const verdicts = [];
  const late = { verify: (...args) => verdicts[verdicts.push(verify(...args)) - 1] };
  const server = await RECEIVERS[name](late, {});
  server.on("request", async ({ url }, response) => {
    response.writeHead(504).write("late");
    if (url === "/slow") await Promise.allSettled(verdicts).then(() => setImmediate());
    response.end();
  });
  const origin = await listening(server);
  for (const path of ["/whole", "/slow"]) {
    for (const key of [DEV_KEY, randomKey()]) {
      expect(await http(origin, "POST", path, { key })).toMatchObject({ status: 504, text: "late" });
    }
  }
  const accepted = (await Promise.allSettled(verdicts)).map(({ status }) => status === "fulfilled");
  expect(accepted).toEqual([true, false, true, false]);
});

test("a response that began before the check goes on for a good key, and is cut off for a bad one", async () => {
  const server = RECEIVERS["node:http"](verifierFor(service.origin), {});
  const origin = await listening(server.prependListener("request", (_, response) => response.write("project ")));
  expect((await http(origin, "POST", "/", { key: DEV_KEY })).text).toBe(`project ${DEFAULT_PROJECT}`);
  await expect(http(origin, "POST", "/", { key: randomKey() })).rejects.toThrow();
});

test("an endpoint that takes no connection meets no storm of them", async () => {
  let connections = 0;
  const server = createTcpServer((socket) => {
    connections++;
    socket.destroy();
  });
  const verifier = verifierFor(await listening(server), { onError() {} });
  const startedAt = performance.now();
  const busy = load(4, () => outcome(verifier, randomKey()));
  await eventually(() => expect(busy.results.length).toBeGreaterThan(20));
  await busy.stop();
  expect(connections).toBeLessThan(4 + (performance.now() - startedAt) / 100);
});

test("over HTTP/1.1 an agent that the host has installed for all is used", async () => {
  class Counting extends nodeHttp.Agent {
    used = 0;
    addRequest(...args) {
      this.used++;
      return super.addRequest(...args);
    }
  }
  const [usual, counting] = [nodeHttp.globalAgent, new Counting()];
  nodeHttp.globalAgent = counting;
  defer(() => Object.assign(nodeHttp, { globalAgent: usual }));
  expect([await outcome(verifierFor(service.origin, { httpVersion: "1.1" }), DEV_KEY), counting.used]).toEqual([
    "ok",
    1,
  ]);
});

test("an outage goes to onError, which may itself fail", async () => {
  const endpoint = `http://127.0.0.1:${await freePort()}`;
  const causes = [];
  function fail({ cause }) {
    causes.push(cause.message);
    throw new Error("the host's own fault");
  }
  for (const onError of [fail, async (failure) => fail(failure)]) {
    expect(await outcome(verifierFor(endpoint, { onError }), DEV_KEY)).toBe("unavailable");
  }
  expect(await outcome(verifierFor(service.origin, { onError: fail }), randomKey())).toBe("unauthenticated");
  expect(causes).toEqual([expect.stringContaining("ECONNREFUSED"), expect.stringContaining("ECONNREFUSED")]);
});

test("by default an outage is one warning, with its reason and no secret", async () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  defer(() => warn.mockRestore());
  const echo = ({ requests }) => Promise.reject(new ConnectError(`no\n${requests[0].key}`));
  const routes = (router) => router.rpc(ApiKeyService.method.batchVerifyKeys, echo);
  const echoing = await listening(createHttp2Server(connectNodeAdapter({ routes })));
  for (const endpoint of [echoing.replace("//", "//user:password@"), `http://localhost:${await freePort()}`]) {
    const verifier = verifierFor(endpoint, { onError: undefined });
    for (let n = 0; n < 3; n++) await outcome(verifier, DEV_KEY);
  }
  expect(warn.mock.calls.flat()).toEqual([
    `strathon-auth: cannot verify keys at ${echoing}: [unknown] no stra_dev_loc...`,
    expect.stringMatching(/at http:..localhost:\d+: .*ECONNREFUSED/),
  ]);
});

test("clientIp may be a peer's name, as any stack gives it", async () => {
  const verifier = verifierFor(service.origin);
  const { key } = await service.mint({ allowed_ips: ["192.0.2.1", "2001:db8::1", "fe80::1"] });
  const v4 = ["192.0.2.1:5000", " 192.0.2.1 ", "ipv4:192.0.2.1:5000", "/192.0.2.1:5000", "::ffff:192.0.2.1:5000"];
  const v6 = [
    "[2001:db8::1]",
    "[2001:db8::1]:5000",
    "2001:db8::1:50000",
    "ipv6:%5B2001:db8::1%5D:5000",
    "[fe80::1%eth0]:1",
  ];
  for (const clientIp of [...v4, ...v6]) expect(await outcome(verifier, key, { clientIp }), clientIp).toBe("ok");
  for (const clientIp of ["192.0.2.2:5000", "192.0.2.1:x", "2001:db8::1:5000", "unknown"]) {
    expect(await outcome(verifier, key, { clientIp }), clientIp).toBe("permission_denied");
  }
});

describe("endpoints", () => {
  const hasIpv6 = Object.values(networkInterfaces())
    .flat()
    .some(({ address }) => address === "::1");

  async function expectServed(endpoint, tls) {
    for (const httpVersion of ["2", "1.1"]) {
      const options = { endpoint, httpVersion, tls };
      const { projects, close } = createManagementClient({ ...options, apiKey: DEV_KEY });
      defer(close);
      expect((await projects.getProject({ slug: "default" })).project.id).toBe(DEFAULT_PROJECT);
      expect(await outcome(verifierFor(endpoint, options), DEV_KEY)).toBe("ok");
    }
  }

  test.each(["HTTP://LocalHost:PORT/", "http://127.0.0.1:PORT//", ' "http://127.0.0.1:PORT"\r'])("%j", (form) =>
    expectServed(form.replace("PORT", service.port)),
  );

  test.runIf(hasIpv6)("an IPv6 address, also as Node's own HTTP/2 client names it", async () => {
    const endpoint = `http://[::1]:${(await createBalancer([service.port], { host: "::1" })).port}`;
    await expectServed(endpoint);
    expect((await rpcClient("connect-proto-h2", endpoint)("ListKeys", { limit: 1 }, DEV_KEY)).code).toBe("ok");
  });

  test("TLS, by name or by address, and only with a certificate that fits", async () => {
    const { cert: ca, certFile, keyFile } = await writeCertificate(tempDir());
    const files = { STRATHON_AUTH_TLS_CERT_FILE: certFile, STRATHON_AUTH_TLS_KEY_FILE: keyFile };
    const { port } = await startReplica(service.url, files);
    await expectServed(`https://localhost:${port}`, { ca });
    await expectServed(`https://127.0.0.1:${port}`, { ca, servername: "localhost" });
    for (const httpVersion of ["2", "1.1"]) {
      for (const [origin, tls] of [["https://localhost"], ["https://127.0.0.1", { ca }], ["http://localhost"]]) {
        expect(await outcome(verifierFor(`${origin}:${port}`, { httpVersion, tls }), DEV_KEY)).toBe("unavailable");
      }
    }
  });

  test.each([
    ["2", createHttp2Server],
    ["1.1", createServer],
  ])("a path prefix over HTTP/%s", async (httpVersion, create) => {
    const upstream = createManagementClient({ endpoint: service.origin, apiKey: "" });
    const routes = (router) =>
      router.rpc(ApiKeyService.method.batchVerifyKeys, (request) => upstream.keys.batchVerifyKeys(request));
    const origin = await listening(create(connectNodeAdapter({ routes, requestPathPrefix: "/auth" })));
    expect(await outcome(verifierFor(`${origin}/auth/`, { httpVersion }), DEV_KEY)).toBe("ok");
  });

  test("quotes that an env file left are dropped, or named", async () => {
    defer(() => vi.unstubAllEnvs());
    vi.stubEnv("STRATHON_ENDPOINT", `'${service.origin}'`);
    const { projects, close } = createManagementClient({ apiKey: `"${DEV_KEY}"` });
    defer(close);
    expect((await projects.getProject({ slug: "default" })).project.id).toBe(DEFAULT_PROJECT);
    expect(() => createManagementClient({ apiKey: `"${DEV_KEY}` })).toThrow(/^apiKey: has a stray quote$/);
    vi.stubEnv("STRATHON_ENDPOINT", `${service.origin}"`);
    expect(() => createVerifier()).toThrow(/STRATHON_ENDPOINT.*quote/);
  });
});

test.each(["2", "1.1"])(
  "after a silent connection over HTTP/%s, the next management call reconnects",
  async (httpVersion) => {
    const link = await createLink(service.origin);
    const { projects, close } = createManagementClient({ endpoint: link.url, httpVersion, apiKey: DEV_KEY });
    defer(close);
    const call = (options) => projects.getProject({ slug: "default" }, options);
    for (const limit of [() => ({ timeoutMs: 100 }), () => ({ signal: AbortSignal.timeout(100) })]) {
      await Promise.all([call(), call(), call()]);
      link.silence();
      link.restore();
      await expect(call(limit())).rejects.toBeInstanceOf(ConnectError);
      expect((await call({ timeoutMs: 10_000 })).project.id).toBe(DEFAULT_PROJECT);
    }
  },
);

test("a call made just as an idle connection gets its GOAWAY is served", async () => {
  const sessions = [];
  const routes = (router) => router.rpc(ApiKeyService.method.getKey, () => ({}));
  const server = createHttp2Server(connectNodeAdapter({ routes })).on("session", (session) => sessions.push(session));
  const { keys, close } = createManagementClient({ endpoint: await listening(server), apiKey: "" });
  defer(close);
  for (let n = 0; n < 40; n++) {
    await keys.getKey({});
    sessions.at(-1).close();
    for (let turns = n % 8; turns > 0; turns--) await nextTurn();
  }
  expect(sessions).toHaveLength(40);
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
  const verifier = verifierFor(service.origin);
  const { key } = await service.mint({ allowed_ips: ["192.0.2.1"] });
  const clientIp = "192.0.2.1";
  const identity = await verifier.verify(`Bearer ${key}`, { clientIp });
  expect(() => identity.scopes.push("*")).toThrow();
  const elsewhere = await Promise.all(
    [undefined, null, "192.0.2.2", "junk"].map((clientIp) => outcome(verifier, key, { clientIp })),
  );
  expect(new Set(elsewhere)).toEqual(new Set(["permission_denied"]));
  // Only the cache can answer before the next turn of the event loop, and only while a lease runs.
  const cached = await eventually(async () => {
    await verifier.verify(`Bearer ${key}`, { clientIp });
    const asked = ["traces:write", "a:b"].map((scope) => outcome(verifier, key, { clientIp, scopes: [scope] }));
    return (await Promise.race([Promise.all(asked), nextTurn()])) ?? expect.unreachable("not cached");
  });
  expect(cached).toEqual(["ok", "permission_denied"]);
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
  // A healthy connection can miss so short a deadline too.
  await eventually(async () => expect(await outcome(verifier, randomKey())).toBe("unauthenticated"));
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
  const env = await reservedPort();
  const first = await startReplica(service.url, env);
  const verifier = verifierFor(first.origin);
  expect(await outcome(verifier, DEV_KEY)).toBe("ok");
  await first.stop(signal);
  expect(await outcome(verifier, randomKey())).toBe("unavailable");
  await startReplica(service.url, env);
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
