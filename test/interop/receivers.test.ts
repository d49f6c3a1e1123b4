// One suite of scenarios for every client. To add a language, add a receiver to RECEIVERS.
//
// A receiver takes OTLP's trace export from keys that hold traces:write. It trusts 127.0.0.1 as a proxy, charges the
// cost in X-Cost, and answers with "X-Caller: <project slug> <key id>", followed by the `plan` in the project's
// metadata if it has one.
//
// A second guard of the same verifier stands behind the first on OTLP's metrics export alone. It asks for metrics:write,
// and charges the cost in X-Second-Cost. `GET /health` and gRPC's health check are skipped by the first guard, and
// answer with "X-Caller: nobody" if the request has no identity. The Collector does only what the first sentence says.
import { once } from "node:events";
import { createServer, request } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { createTenant, pauseHoldingPermits, total } from "../support/limits.js";
import { metric } from "../support/metrics.js";
import { eventually, freePort, listening, ROOT, start } from "../support/process.js";
import { http, load, randomKey, startReplica } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { otlpCaller } from "./otlp-server.js";
import { accepting, buildGo, PATH, startCollector } from "./tools.js";

const uvicorn = (app) => (port) => `uvicorn python:${app} --port ${port} --no-proxy-headers --no-access-log`;
const RECEIVERS = {
  "Node, node:http": (port) => `node node.js http ${port}`,
  "Node, Fetch": (port) => `node node.js fetch ${port}`,
  "Node, gRPC": (port) => `node node.js grpc ${port}`,
  "Python, ASGI": uvicorn("asgi_app"),
  "Python, FastAPI": uvicorn("fastapi_app"),
  "Python, WSGI, pre-fork": (port) => `gunicorn python:wsgi_app --preload -w 2 --threads 4 -b 127.0.0.1:${port}`,
  "Python, gRPC": (port) => `python python.py ${port}`,
  "Go, net/http": (port, go) => `${go} http ${port}`,
  "Go, gRPC": (port, go) => `${go} grpc ${port}`,
  "Go, gRPC streams": (port, go) => `${go} grpc-stream ${port}`,
};
const NAMES = [...Object.keys(RECEIVERS), "Collector, HTTP", "Collector, gRPC"];
const SETTINGS = { STRATHON_AUTH_METRICS_PORT: "0" };

const ports = {};
const senders = {};
let [service, database, link] = [];

function httpCaller(port) {
  return async (headers) => {
    const sent = { body: {}, headers: { "content-type": "application/json", ...headers } };
    const answer = await http(`http://127.0.0.1:${port}`, "POST", "/v1/traces", sent);
    return { ...answer, detail: answer.json?.detail };
  };
}

beforeAll(async () => {
  database = await createDatabase();
  service = await startReplica(database.url, SETTINGS);
  link = await createLink(service.origin);
  const go = await buildGo("receiver");
  for (const name of NAMES) ports[name] = await freePort();
  const programs = {};
  for (const [name, line] of Object.entries(RECEIVERS)) {
    const [command, ...args] = line(ports[name], go).split(" ");
    const env = { PATH, STRATHON_ENDPOINT: link.url, HOME: "/nonexistent" };
    programs[name] = start(command, args, { env, cwd: `${ROOT}test/interop/receivers` });
  }
  const sink = new URL(await listening(createServer((_, response) => response.end()))).port;
  const collectorPorts = { 8080: ports["Collector, HTTP"], 8081: ports["Collector, gRPC"], 3000: sink };
  const collector = await startCollector(link.url, collectorPorts, "trusted_proxies: [127.0.0.1]");
  for (const name of NAMES) {
    await accepting(ports[name], programs[name] ?? collector);
    const call = name.includes("gRPC") ? otlpCaller(`127.0.0.1:${ports[name]}`) : httpCaller(ports[name]);
    senders[name] = (key, headers) => call({ ...(key && { authorization: `Bearer ${key}` }), ...headers });
  }
});

describe.each(NAMES)("%s", (name) => {
  const send = (...args) => senders[name](...args);
  const isCollector = name.startsWith("Collector");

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
    expect(await send(key)).toMatchObject({
      status: 429,
      detail: "limit exceeded: 12 per month",
      headers: {
        "retry-after": expect.stringMatching(/^(\d+|RetryInfo)$/),
        ratelimit: expect.stringContaining("r=0;"),
      },
    });
    const never = await send((await service.mint({ limits: [{ amount: 0, per: "total" }] })).key);
    expect([never.status, never.headers["retry-after"]]).toEqual([429, undefined]);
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
    await eventually(async () =>
      expect((await service.rest("GET", "/v1/usage/keys", undefined, project.api_key)).json.data).toMatchObject([
        { accepted, cost: isCollector ? accepted : 2 * accepted },
      ]),
    );
  });
});

test.each(["Node, node:http", "Python, ASGI", "Go, net/http"])(
  "%s: requests that wait for another replica's permits hold up no other tenant",
  async (name) => {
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
  },
);

test("ASGI checks a WebSocket when it opens", async () => {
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

test("all answer 503 while the service is silent or gone, and recover by themselves", async () => {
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
