import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect } from "node:http2";
import { beforeAll, describe, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { eventually, listening, must } from "../support/process.js";
import {
  DEFAULT_PROJECT,
  http,
  load,
  randomKey,
  reservedPort,
  startReplica,
  startService,
} from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { EXPORT, otlpCaller, retryDelayIn, startOtlpServer } from "./otlp-server.js";
import { buildGo, startProxy } from "./tools.js";

function echoReceiver() {
  return listening(
    createServer(async (request, response) => {
      const body = Buffer.concat(await request.toArray().catch(() => [])).toString();
      const identity = Object.entries(request.headersDistinct).filter(([name]) => name.includes("strathon"));
      response.writeHead(200, { "content-type": "application/json" });
      response.end(JSON.stringify({ url: request.url, body, identity: Object.fromEntries(identity) }));
    }).on("upgrade", (_, socket) =>
      socket.end("HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n"),
    ),
  );
}

let exporter = null;

beforeAll(async () => {
  exporter = await buildGo("exporter");
});

describe.each(["nginx", "caddy", "envoy", "traefik"])("%s", (name) => {
  async function setUp(url) {
    const service = await startReplica(url ?? (await createDatabase()).url, {
      STRATHON_AUTH_TRUSTED_PROXIES: "127.0.0.1",
    });
    const otlp = await startOtlpServer();
    const { origin, grpcAddress } = await startProxy(name, [service.port], await echoReceiver(), otlp.origin);
    const send = (key, options, path = "/v1/traces?x=1") =>
      http(origin, "POST", path, { key, body: "spans", ...options });
    return { service, send, origin, grpcAddress, exports: otlp.exports, grpcStreams: otlp.streams };
  }

  test("passes a good key with its identity, and nothing that the end user claims", async () => {
    const { service, send } = await setUp();
    const { id, key } = await service.mint({ scopes: ["traces:write", "a:b"] });
    const identity = {
      "x-strathon-project-id": [DEFAULT_PROJECT],
      "x-strathon-project-slug": ["default"],
      "x-strathon-key-id": [id],
      "x-strathon-scopes": ["traces:write,a:b"],
    };
    for (const headers of [
      {},
      { "X-Strathon-Project-Id": ["forged", "twice"], "x-strathon-key-id": "forged", "X-STRATHON-SCOPES": "*" },
      { "X-Strathon-Project-Slug": "forged", X_Strathon_Project_Id: "forged", "X-Strathon_Scopes": "*" },
      { connection: "X-Strathon-Project-Id", "X-Strathon-Project-Id": "forged" },
    ]) {
      expect((await send(key, { headers })).json).toEqual({ url: "/v1/traces?x=1", body: "spans", identity });
    }
  });

  test("gives 401, 401 and 403 for a missing, a revoked and an under-scoped key", async () => {
    const { service, send } = await setUp();
    const [revoked, unscoped] = [await service.mint(), await service.mint({ scopes: ["a:b"] })];
    expect((await send(revoked.key)).status).toBe(200);
    await service.rest("DELETE", `/v1/api_keys/${revoked.id}`);
    for (const key of [undefined, revoked.key])
      expect(await send(key)).toMatchObject({ status: 401, headers: { "www-authenticate": "Bearer" } });
    for (const path of ["/", "/x/../-", "/x?scope=-"]) expect((await send(unscoped.key, {}, path)).status).toBe(403);
    expect([400, 403]).toContain((await send(unscoped.key, {}, "/../../../health")).status);
  });

  test("delivers the RateLimit fields, and the 429 with its Retry-After", async () => {
    const { service, send } = await setUp();
    const { key } = await service.mint({ limits: [{ amount: 1, per: "month" }] });
    const headers = {
      "ratelimit-policy": expect.stringMatching(/^"month";q=1;w=\d+$/),
      ratelimit: expect.stringMatching(/^"month";r=0;t=\d+$/),
    };
    // Traefik has no way to add the fields to an accepted request's response.
    expect(await send(key)).toMatchObject({ status: 200, headers: name === "traefik" ? {} : headers });
    const refused = await send(key);
    expect(refused).toMatchObject({ status: 429, headers, json: { detail: expect.stringMatching(/^limit exceeded/) } });
    expect(refused.headers.ratelimit).toContain(`t=${refused.headers["retry-after"]}`);

    const never = await send((await service.mint({ limits: [{ amount: 0, per: "total" }] })).key);
    expect([never.status, never.headers["retry-after"]]).toEqual([429, undefined]);
    expect((await send((await service.mint()).key)).headers).not.toHaveProperty("ratelimit");
  });

  test("carries OTLP over gRPC, and refuses in gRPC's terms", async () => {
    const { service, grpcAddress, exports } = await setUp();
    const call = (key, message) =>
      otlpCaller(grpcAddress)({ authorization: `Bearer ${key}`, "x-strathon-key-id": "forged" }, message);
    const { id, key } = await service.mint({ limits: [{ amount: 1, per: "month" }] });
    const twoMegabytes = Buffer.concat([Buffer.from([0x0a, 0x80, 0x80, 0x80, 0x01]), Buffer.alloc(2 ** 21)]);
    expect((await call(key, twoMegabytes)).status).toBe(200);
    expect(exports).toMatchObject([{ headers: { "x-strathon-key-id": id, "x-strathon-project-slug": "default" } }]);
    const refused = await call(key);
    expect(retryDelayIn(refused.headers)).toBeGreaterThan(0);
    expect(refused).toMatchObject({
      status: 429,
      detail: "limit exceeded: 1 per month",
      headers: { "retry-after": "RetryInfo" },
    });
    expect(await call(randomKey())).toMatchObject({ status: 401, detail: "Invalid API key" });
    expect((await call((await service.mint({ scopes: ["a:b"] })).key)).status).toBe(403);

    const paced = await service.mint({ limits: [{ amount: 1, per: "second" }] });
    const output = await must(exporter, ["grpc", grpcAddress, paced.key, "span-a", "span-b", "span-c"]);
    expect(output).toBe("span-a sent\nspan-b sent\nspan-c sent\n");
    expect(await must(exporter, ["grpc", grpcAddress, randomKey(), "span-a"])).toMatch(
      /Unauthenticated.*Invalid API key/,
    );
  });

  test("carries a large body and a WebSocket, and lets preflights through but nothing like them", async () => {
    const { service, send, origin, grpcAddress, grpcStreams } = await setUp();
    const { key } = await service.mint();
    expect((await send(key, { body: "x".repeat(8e6) })).json.body).toHaveLength(8e6);
    const upgrade = { authorization: `Bearer ${key}`, connection: "upgrade", upgrade: "websocket" };
    const [{ statusCode }, socket] = await once(request(origin, { headers: upgrade }).end(), "upgrade");
    socket.destroy();
    expect(statusCode).toBe(101);

    const headers = {
      origin: "https://app.example.com",
      "access-control-request-method": "POST",
      "x-strathon-key-id": "forged",
    };
    expect((await http(origin, "OPTIONS", "/v1/traces", { headers })).json).toEqual({
      url: "/v1/traces",
      body: "",
      identity: {},
    });
    for (const [method, options, body] of [
      ["POST", { headers }],
      ["OPTIONS", { headers: { origin: headers.origin } }],
      ["OPTIONS", { headers: { ...headers, connection: "upgrade", upgrade: "websocket" } }],
      ["OPTIONS", { headers: { ...headers, "content-length": 5 } }, "spans"],
      ["OPTIONS", { headers: { ...headers, "transfer-encoding": "chunked" } }, "spans"],
    ]) {
      const sent = request(origin, { method, ...options, agent: false }).end(body);
      const [response] = await Promise.race([once(sent, "response"), once(sent, "upgrade")]);
      response.destroy();
      expect(response.statusCode, JSON.stringify(options)).toBeGreaterThanOrEqual(400);
    }

    // In HTTP/2 no header has to announce a body.
    const session = connect(`http://${grpcAddress}`);
    defer(() => session.destroy());
    for (const type of ["application/grpc", "application/proto"]) {
      const stream = session.request({ ...headers, ":method": "OPTIONS", ":path": EXPORT, "content-type": type });
      const [answer] = await once(stream.end(Buffer.alloc(5)), "response");
      stream.destroy();
      expect(answer[":status"] >= 400 || answer["content-type"] === "application/grpc", type).toBe(true);
    }
    expect(grpcStreams).toEqual([]);
  });

  test("passes a key with the most and longest scopes", async () => {
    const { service, send } = await setUp();
    const scopes = ["traces:write", ...Array.from({ length: 99 }, (_, n) => `r${n}:`.padEnd(128, "x"))];
    expect((await send((await service.mint({ scopes })).key)).json.identity["x-strathon-scopes"]).toEqual([
      scopes.join(),
    ]);
  });

  test("checks allow-lists against the real caller", async () => {
    const { service, send } = await setUp();
    const { key } = await service.mint({ allowed_ips: ["127.0.0.2"] });
    expect((await send(key, { localAddress: "127.0.0.2" })).status).toBe(200);
    expect((await send(key, { localAddress: "127.0.0.3", headers: { "x-forwarded-for": "127.0.0.2" } })).status).toBe(
      403,
    );
  });

  test("gives 503 when Postgres is away, and when the service hangs or is gone", async () => {
    const link = await createLink((await createDatabase()).url);
    const { service, send, grpcAddress } = await setUp(link.url);
    const call = otlpCaller(grpcAddress);
    for (const breakIt of [link.silence, () => service.child.kill("SIGSTOP"), () => service.stop("SIGKILL")]) {
      await breakIt();
      const [answer, overGrpc] = await Promise.all([
        send(randomKey()),
        call({ authorization: `Bearer ${randomKey()}` }),
      ]);
      expect([answer.status, overGrpc.status]).toEqual([503, 503]);
      if (name !== "traefik") expect(answer.headers["retry-after"]).toBe("1");
    }
  });
});

test("restarting two replicas in turn behind nginx fails no request", async () => {
  const first = await startService(await reservedPort());
  const replicas = [first, await startReplica(first.url, await reservedPort())];
  const { key } = await first.mint();
  const { origin } = await startProxy(
    "nginx",
    replicas.map(({ port }) => port),
    await echoReceiver(),
  );
  const traffic = load(16, async () => (await http(origin, "POST", "/v1/traces", { key, body: "spans" })).status);
  const moreTraffic = (seen = traffic.results.length) =>
    eventually(() => expect(traffic.results.length).toBeGreaterThan(seen + 300));

  for (const turn of [0, 1, 0, 1]) {
    await moreTraffic();
    expect((await replicas[turn].stop()).code).toBe(0);
    replicas[turn] = await startReplica(first.url, { STRATHON_AUTH_PORT: String(replicas[turn].port) });
  }
  await moreTraffic();
  expect(new Set((await traffic.stop()).map(({ value }) => value))).toEqual(new Set([200]));
});
