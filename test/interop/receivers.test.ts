// One suite of scenarios for every client. To add a language, add a receiver to RECEIVERS.
//
// A receiver takes OTLP's trace export from keys that hold traces:write. It trusts 127.0.0.1 as a proxy, charges the
// cost in X-Cost, and answers with "X-Caller: <project slug> <key id>", followed by the `plan` in the project's
// metadata if it has one.
//
// A second guard of the same verifier stands behind the first on OTLP's metrics export alone. It asks for metrics:write,
// and charges the cost in X-Second-Cost. `GET /health` and gRPC's health check are skipped by the first guard, and
// answer with "X-Caller: nobody" if the request has no identity. The Collector does only what the first sentence says.
//
// With FAKE_VERIFIER=1, a receiver uses its language's fake verifier. That knows one key, stra_test_key_0001, which has
// the id `test-key`, belongs to the project `acme`, and holds traces:write.
import { once } from "node:events";
import { createServer, request } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { createTenant, pauseHoldingPermits, total } from "../support/limits.js";
import { metric } from "../support/metrics.js";
import { eventually, freePort, listening, ROOT, start } from "../support/process.js";
import { http, load, randomKey, reservedPort, startReplica } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { EXPORT, EXPORT_METRICS, HEALTH_CHECK, otlpCaller, retryDelayIn } from "./otlp-server.js";
import { accepting, buildGo, PATH, startCollector } from "./tools.js";

// These two servers close an idle connection without notice, so they must keep it for longer than Node's agent does.
const uvicorn = (app) => (port) =>
  `uvicorn python:${app} --port ${port} --no-proxy-headers --no-access-log --timeout-keep-alive 60`;
const gunicorn = (port) => `gunicorn python:wsgi_app --preload -w 2 --threads 4 --keep-alive 60 -b 127.0.0.1:${port}`;
const RECEIVERS = {
  "Node, node:http": (port) => `node node.js http ${port}`,
  "Node, Fetch": (port) => `node node.js fetch ${port}`,
  "Node, gRPC": (port) => `node node.js grpc ${port}`,
  "Python, ASGI": uvicorn("asgi_app"),
  "Python, FastAPI": uvicorn("fastapi_app"),
  "Python, WSGI, pre-fork": gunicorn,
  "Python, gRPC": (port) => `python python.py ${port}`,
  "Go, net/http": (port, go) => `${go} http ${port}`,
  "Go, gRPC": (port, go) => `${go} grpc ${port}`,
  "Go, gRPC streams": (port, go) => `${go} grpc-stream ${port}`,
};
const NAMES = [...Object.keys(RECEIVERS), "Collector, HTTP", "Collector, gRPC"];
const SETTINGS = { STRATHON_AUTH_METRICS_PORT: "0" };

const ROUTES = {
  traces: ["POST", "/v1/traces", EXPORT],
  metrics: ["POST", "/v1/metrics", EXPORT_METRICS],
  health: ["GET", "/health", HEALTH_CHECK],
};

const ports = {};
const senders = {};
let [service, database, link, goReceiver] = [];

function httpCaller(port, method, path) {
  return async (headers) => {
    const sent =
      method === "GET" ? { headers } : { body: {}, headers: { "content-type": "application/json", ...headers } };
    const answer = await http(`http://127.0.0.1:${port}`, method, path, sent);
    return { ...answer, detail: answer.json?.detail ?? answer.json?.message };
  };
}

function sender(name, port, [method, path, rpc]) {
  const call = name.includes("gRPC") ? otlpCaller(`127.0.0.1:${port}`, rpc) : httpCaller(port, method, path);
  return (key, headers) => call({ ...(key && { authorization: `Bearer ${key}` }), ...headers });
}

async function startReceiver(name, env) {
  const port = await freePort();
  if (name.startsWith("Go")) goReceiver ??= buildGo("receiver");
  const [command, ...args] = RECEIVERS[name](port, name.startsWith("Go") && (await goReceiver)).split(" ");
  const options = { env: { PATH, HOME: "/nonexistent", ...env }, cwd: `${ROOT}test/interop/receivers` };
  await accepting(port, start(command, args, options));
  return { [name]: port };
}

async function startCollectorReceivers() {
  const [http, grpc] = [await freePort(), await freePort()];
  const sink = new URL(await listening(createServer((_, response) => response.end()))).port;
  const collector = await startCollector(
    link.url,
    { 8080: http, 8081: grpc, 3000: sink },
    "trusted_proxies: [127.0.0.1]",
  );
  for (const port of [http, grpc]) await accepting(port, collector);
  return { "Collector, HTTP": http, "Collector, gRPC": grpc };
}

/** A receiver is started by the first suite that needs it, so that `-t` starts no other. Call this in `beforeAll`. */
async function need(...names) {
  for (const name of names) {
    if (!ports[name]) {
      const started = RECEIVERS[name]
        ? startReceiver(name, { STRATHON_ENDPOINT: link.url })
        : startCollectorReceivers();
      Object.assign(ports, await started);
    }
    senders[name] ??= sender(name, ports[name], ROUTES.traces);
  }
}

async function expectUsage(project, counts) {
  const usage = async () => (await service.rest("GET", "/v1/usage/keys", undefined, project.api_key)).json.data;
  await eventually(async () => expect(await usage()).toMatchObject([counts]));
}

beforeAll(async () => {
  database = await createDatabase();
  service = await startReplica(database.url, { ...SETTINGS, ...(await reservedPort()) });
  link = await createLink(service.origin);
});

describe.each(NAMES)("%s", (name) => {
  const send = (...args) => senders[name](...args);
  const isCollector = name.startsWith("Collector");
  beforeAll(() => need(name));

  test("lets a good key in, and gives every refusal", async () => {
    const project = await service.project();
    const mint = (settings) => service.mint(settings, project.api_key);
    const { id, key } = await mint({ expires_at: "2999-01-01T00:00:00.25Z", metadata: { é: "🔑" } });
    const accepted = await send(key);
    expect([accepted.status, accepted.headers["x-caller"]]).toEqual([
      200,
      isCollector ? undefined : `${project.slug} ${id}`,
    ]);

    const fenced = (await mint({ allowed_ips: ["192.0.2.0/24"] })).key;
    expect((await send(fenced, { "x-forwarded-for": "198.51.100.1, 192.0.2.7" })).status).toBe(200);
    expect((await send((await mint({ allowed_ips: ["127.0.0.1"] })).key)).status).toBe(200);
    const [missing, invalid] = ["Missing or malformed Authorization header", "Invalid API key"];
    const wrongAddress = "request IP not in key's allowed_ips";
    for (const [given, headers, status, detail] of [
      [undefined, {}, 401, missing],
      [undefined, { authorization: "Bearer" }, 401, missing],
      [undefined, { authorization: `Basic ${key}` }, 401, missing],
      [randomKey(), {}, 401, invalid],
      [`stra_${"x".repeat(2000)}`, {}, 401, invalid],
      [(await mint({ scopes: ["a:b"] })).key, {}, 403, "missing required scope: traces:write"],
      [fenced, {}, 403, wrongAddress],
      [fenced, { "x-forwarded-for": "192.0.2.7, 198.51.100.1" }, 403, wrongAddress],
    ]) {
      expect(await send(given, headers)).toMatchObject({ status, detail });
    }
    expect((await send()).headers["www-authenticate"]).toBe("Bearer");
    // gRPC's own client will not send two.
    if (name.includes("gRPC")) return;
    const two = [`Bearer ${key}`, `Bearer ${randomKey()}`];
    for (const authorization of [two, two.toReversed()])
      expect([400, 401]).toContain((await send(undefined, { authorization })).status);
  });

  test("follows a project's metadata and suspension at once", async () => {
    const { slug, api_key: key } = await service.project();
    const { key_id: id } = (await service.verify(key)).json;
    const change = (body) => service.rest("PATCH", `/v1/projects/${slug}`, body);
    expect((await send(key)).status).toBe(200);
    await change({ suspended: true });
    expect(await send(key)).toMatchObject({ status: 403, detail: "project is suspended" });
    await change({ suspended: false, metadata: { plan: "pro" } });
    const { status, headers } = await send(key);
    expect([status, headers["x-caller"]]).toEqual([200, isCollector ? undefined : `${slug} ${id} pro`]);
  });

  test("counts each request against a limit", async () => {
    const { key } = await service.mint({ limits: [{ amount: 12, per: "month" }] });
    const first = await send(key);
    expect(first.headers["ratelimit-policy"]).toMatch(/^"month";q=12;w=\d+$/);
    expect(first.headers.ratelimit).toMatch(/^"month";r=11;t=\d+$/);
    if (!isCollector) {
      expect((await send(key, { "x-cost": "3" })).headers.ratelimit).toContain("r=8;");
      expect(await send(key, { "x-cost": "-1" })).toMatchObject({
        status: 400,
        detail: expect.stringMatching(/^cost: /),
      });
    }
    const burst = await Promise.all(Array.from({ length: 20 }, () => send(key)));
    expect(burst.filter(({ status }) => status === 200)).toHaveLength(isCollector ? 11 : 8);
    const refused = await send(key);
    expect(refused).toMatchObject({
      status: 429,
      detail: "limit exceeded: 12 per month",
      headers: {
        "retry-after": expect.stringMatching(/^(\d+|RetryInfo)$/),
        ratelimit: expect.stringContaining("r=0;"),
      },
    });
    if (name.includes("gRPC")) expect(retryDelayIn(refused.headers)).toBeGreaterThan(0);
    const never = await send((await service.mint({ limits: [{ amount: 0, per: "total" }] })).key);
    expect([never.status, never.headers["retry-after"], retryDelayIn(never.headers)]).toEqual([
      429,
      undefined,
      undefined,
    ]);
  });

  test("serves a busy key from its cache, reports all of it, and stops when the revoke has returned", async () => {
    const project = await service.project();
    const { id, key } = await service.mint({}, project.api_key);
    const asked = () => metric(service, 'verifications_total{outcome="ok"}');
    const before = await asked();
    const traffic = load(4, async () => (await send(key, { "x-cost": "2" })).status);
    await eventually(() => expect(traffic.results.length).toBeGreaterThan(200));
    await service.rest("DELETE", `/v1/api_keys/${id}`, undefined, project.api_key);
    const revokedAt = performance.now();
    const later = () => traffic.results.filter(({ sentAt }) => sentAt > revokedAt).map(({ value }) => value);
    await eventually(() => expect(later().length).toBeGreaterThan(20));
    const accepted = (await traffic.stop()).filter(({ value }) => value === 200).length;
    expect(new Set(later())).toEqual(new Set([401]));
    expect((await asked()) - before).toBeLessThan(accepted / 2);
    await expectUsage(project, { accepted, cost: isCollector ? accepted : 2 * accepted });
  });
});

describe.each(Object.keys(RECEIVERS))("%s", (name) => {
  const send = (route, ...args) => sender(name, ports[name], ROUTES[route])(...args);
  const scopes = ["traces:write", "metrics:write"];
  const limits = [{ amount: 20, per: "total" }];
  beforeAll(() => need(name));

  test("charges a request that passes two guards once, at the higher cost", async () => {
    const { id, key } = await service.mint({ scopes, limits });
    for (const [first, second, remaining] of [
      [1, 1, 19],
      [3, 2, 16],
      [2, 5, 11],
      [0, 1, 10],
    ]) {
      const { status, headers } = await send("metrics", key, { "x-cost": `${first}`, "x-second-cost": `${second}` });
      expect([status, headers["x-caller"], headers["ratelimit-policy"], headers.ratelimit]).toEqual([
        200,
        `default ${id}`,
        '"total";q=20',
        `"total";r=${remaining}`,
      ]);
    }
  });

  test("keeps the first guard's charge when the second refuses", async () => {
    const { key } = await service.mint({ scopes, limits });
    expect(await send("metrics", key, { "x-cost": "2", "x-second-cost": "21" })).toMatchObject({
      status: 429,
      headers: { "ratelimit-policy": '"total";q=20', ratelimit: '"total";r=18' },
    });
    expect(await send("metrics", key, { "x-second-cost": "-1" })).toMatchObject({
      status: 400,
      detail: expect.stringMatching(/^cost: /),
    });
    expect((await send("traces", key)).headers.ratelimit).toBe('"total";r=16');
  });

  test("checks each guard's own scopes", async () => {
    const lacks = (scope) => ({ status: 403, detail: `missing required scope: ${scope}` });
    const { key } = await service.mint({ scopes: ["traces:write"], limits });
    expect(await send("metrics", key)).toMatchObject(lacks("metrics:write"));
    expect(await send("metrics", key, { "x-second-cost": "5" })).toMatchObject(lacks("metrics:write"));
    expect((await send("traces", key)).headers.ratelimit).toBe('"total";r=17');
    const onlyMetrics = await service.mint({ scopes: ["metrics:write"] });
    expect(await send("metrics", onlyMetrics.key)).toMatchObject(lacks("traces:write"));
  });

  test("counts a request that passes two guards once in usage", async () => {
    const project = await service.project();
    const { key } = await service.mint({ scopes }, project.api_key);
    for (let n = 0; n < 5; n++) expect((await send("metrics", key, { "x-cost": "2" })).status).toBe(200);
    // This marks the end, so that the totals do not match by chance while a report is still on its way.
    await send("traces", key, { "x-cost": "100" });
    await expectUsage(project, { accepted: 6, cost: 110 });
  });

  test("lets a skipped request through with no identity, and charges nothing", async () => {
    const { key } = await service.mint({ limits });
    for (const given of [undefined, randomKey(), key]) {
      const { status, headers } = await send("health", given);
      expect([status, headers["x-caller"], headers.ratelimit]).toEqual([200, "nobody", undefined]);
    }
    expect((await send("traces", key)).headers.ratelimit).toBe('"total";r=19');
  });

  test("runs on a fake verifier, with no service", async () => {
    const env = { FAKE_VERIFIER: "1", STRATHON_ENDPOINT: `http://127.0.0.1:${await freePort()}` };
    const port = (await startReceiver(name, env))[name];
    const [traces, metrics] = [sender(name, port, ROUTES.traces), sender(name, port, ROUTES.metrics)];
    const key = "stra_test_key_0001";
    expect(await traces(key)).toMatchObject({ status: 200, headers: { "x-caller": "acme test-key" } });
    expect(await metrics(key)).toMatchObject({ status: 403, detail: "missing required scope: metrics:write" });
    expect(await traces(randomKey())).toMatchObject({ status: 401, detail: "Invalid API key" });
    expect(await traces()).toMatchObject({ status: 401, detail: "Missing or malformed Authorization header" });
  });
});

describe.each(["Node, node:http", "Python, ASGI", "Go, net/http"])("%s", (name) => {
  beforeAll(() => need(name));

  test("requests that wait for another replica's permits hold up no other tenant", async () => {
    const holder = await startReplica(database.url);
    await eventually(async () => {
      const [tenant, neighbour] = [await createTenant(service, total(10_000)), await createTenant(service, total(9))];
      for (const { key } of [tenant, neighbour]) await senders[name](key, { "x-cost": "0" });
      const rest = String(10_000 - (await pauseHoldingPermits(holder, tenant)));
      // One for each call that a client has under way at a time.
      const waiting = [];
      for (let n = 0; n < 4; n++) {
        waiting.push(senders[name](tenant.key, { "x-cost": rest }));
        await sleep(40);
      }
      const answers = [...waiting, senders[name](neighbour.key)];
      expect((await Promise.race(answers)).status).toBe(200);
      expect((await Promise.all(answers)).map(({ status }) => status)).toEqual([429, 429, 429, 429, 200]);
    }, 30_000);
  });
});

describe("Python, ASGI", () => {
  beforeAll(() => need("Python, ASGI"));

  test("checks a WebSocket when it opens", async () => {
    const { id, key } = await service.mint();
    const headers = {
      connection: "upgrade",
      upgrade: "websocket",
      "sec-websocket-version": 13,
      "sec-websocket-key": `${"A".repeat(22)}==`,
    };
    const open = (given) =>
      request({
        host: "127.0.0.1",
        port: ports["Python, ASGI"],
        headers: { ...headers, authorization: `Bearer ${given}` },
      }).end();
    const [accepted, socket] = await once(open(key), "upgrade");
    socket.destroy();
    expect(accepted.headers["x-caller"]).toBe(`default ${id}`);
    expect((await once(open(randomKey()), "response"))[0].resume().statusCode).toBe(401);
  });
});

describe("all receivers", () => {
  beforeAll(() => need(...NAMES));

  test("answer 503 while the service is silent or gone, and recover by themselves", async () => {
    const { key } = await service.mint();
    const each = async (read) =>
      Object.fromEntries(await Promise.all(NAMES.map(async (name) => [name, await read(senders[name])])));
    const expectAll = async (status) =>
      expect(await each(async (send) => (await send(key)).status)).toEqual(await each(() => status));
    await expectAll(200);

    link.silence();
    await sleep(500);
    await expectAll(503);
    link.restore();
    await eventually(() => expectAll(200), 30_000);

    await service.stop("SIGKILL");
    await sleep(500);
    await expectAll(503);
    expect(await each(async (send) => (await send(key)).headers["retry-after"])).toEqual(await each(() => "1"));
    service = await startReplica(database.url, { ...SETTINGS, STRATHON_AUTH_PORT: String(service.port) });
    await eventually(() => expectAll(200), 30_000);
  });
});
