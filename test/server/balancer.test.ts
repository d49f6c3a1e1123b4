import { Agent } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import * as grpc from "@grpc/grpc-js";
import { beforeAll, expect, test } from "vitest";
import { createManagementClient, createVerifier } from "../../src/client/index.js";
import { createBalancer } from "../support/balancer.js";
import { defer } from "../support/cleanup.js";
import { eventually } from "../support/process.js";
import { grpcServices, rpcClient } from "../support/protocols.js";
import { DEV_KEY, http, load, randomKey, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const RETRY_POLICY = {
  maxAttempts: 3,
  initialBackoff: "0.01s",
  maxBackoff: "0.1s",
  backoffMultiplier: 2,
  retryableStatusCodes: ["UNAVAILABLE"],
};
const RETRYING = { methodConfig: [{ name: [{}], retryPolicy: RETRY_POLICY }] };

/** Its connections live for about a second. */
let healthy = null;

beforeAll(async () => {
  healthy = await startService({ STRATHON_AUTH_CONNECTION_AGE_SECONDS: "1" });
});

function grpcJs(target, config = {}) {
  const options = { "grpc.service_config": JSON.stringify(config), "grpc.use_local_subchannel_pool": 1 };
  const client = new grpcServices.ApiKeyService(target, grpc.credentials.createInsecure(), options);
  defer(() => client.close());
  return (method, request) =>
    new Promise((resolve) => client[method](request, (error) => resolve(error?.code ?? grpc.status.OK)));
}

// Each makes a call that resolves with "served" or with what went wrong. An unknown key is never cached, so only a
// replica that reaches Postgres can refuse it.
const verifier = (httpVersion) => (endpoint) => {
  const { verify, close } = createVerifier({ endpoint, httpVersion, onError() {} });
  defer(close);
  return () =>
    verify(`Bearer ${randomKey()}`).catch(({ code, cause }) => (code === "unauthenticated" ? "served" : cause));
};
const management = (httpVersion) => (endpoint) => {
  const { keys, projects, close } = createManagementClient({ endpoint, httpVersion, apiKey: DEV_KEY });
  defer(close);
  const calls = () => projects.getProject({ slug: "default" }).then(() => keys.verifyKey({ key: DEV_KEY }));
  return () => calls().then(() => "served", String);
};
const grpcClient = (config) => (endpoint) => {
  const call = grpcJs(new URL(endpoint).host, config);
  return async () => {
    const code = await call("VerifyKey", { key: randomKey() });
    return code === grpc.status.UNAUTHENTICATED ? "served" : code;
  };
};
function plainHttp(endpoint) {
  const agent = new Agent({ keepAlive: true });
  defer(() => agent.destroy());
  return async () => {
    const { status } = await http(endpoint, "GET", "/v1/verify", { key: randomKey(), agent });
    return status === 401 ? "served" : status;
  };
}
const CLIENTS = {
  verifier: verifier("2"),
  "verifier over HTTP/1.1": verifier("1.1"),
  management: management("2"),
  "management over HTTP/1.1": management("1.1"),
  "grpc-js": grpcClient(RETRYING),
  "plain HTTP/1.1": plainHttp,
};

/** Each client behind a balancer of its own, and connected to the replica at `port`. */
async function connectAll(clients, port, options) {
  const callers = [];
  for (const [name, open] of Object.entries(clients)) {
    const balancer = await createBalancer([port], options);
    const call = open(balancer.origin);
    await eventually(async () => expect(await call(), name).toBe("served"));
    callers.push({ name, balancer, call });
  }
  return callers;
}

const keepCalling = (call, loops, pauseMs) => load(loops, () => call().finally(() => sleep(pauseMs)));

test("callers leave a replica that is cut off within 5 s, with nobody polling /ready", async () => {
  const link = await createLink(healthy.url);
  const doomed = await startReplica(link.url);
  const callers = await connectAll(CLIENTS, doomed.port);
  const idle = await connectAll({ verifier: verifier("2"), "grpc-js": grpcClient(RETRYING) }, doomed.port);

  link.silence();
  const cutAt = performance.now();
  for (const { balancer } of idle) balancer.ports = [healthy.port];
  const loads = callers.map(({ call }) => keepCalling(call, 1, 50));
  // Until the balancer notices, a caller that reconnects lands where it was.
  await sleep(2000);
  for (const { balancer } of callers) balancer.ports = [healthy.port];
  await sleep(3000);

  expect(await Promise.all(idle.map(({ call }) => call()))).toEqual(["served", "served"]);
  for (const [n, { name, call }] of callers.entries()) {
    const results = await loads[n].stop();
    expect(results.find(({ value }) => value === "served")?.sentAt, name).toBeLessThan(cutAt + 5000);
    expect(await call(), name).toBe("served");
  }
});

test("with a replica that fails at once, gRPC retries elsewhere, and callers with nowhere to go make no storm", async () => {
  const database = await createBalancer([Number(new URL(healthy.url).port)]);
  const link = await createLink(healthy.url.replace(`:${database.ports[0]}`, `:${database.port}`));
  // The retries need a replica whose connection does not end meanwhile.
  const [broken, steady] = await Promise.all([startReplica(link.url), startReplica(healthy.url)]);
  const callers = await connectAll(CLIENTS, broken.port);
  const roundRobin = grpcJs(`ipv4:127.0.0.1:${broken.port},127.0.0.1:${steady.port}`, {
    ...RETRYING,
    loadBalancingConfig: [{ round_robin: {} }],
  });
  // The client uses only the replicas that it has finished connecting to. Each logs the management calls that it gets.
  await eventually(async () => {
    await roundRobin("ListKeys", {});
    for (const { stdout } of [broken, steady]) expect(stdout).toContain("ListKeys");
  });

  // What answers there is not Postgres, so every attempt to connect fails without a wait.
  database.ports = [healthy.port];
  link.cut();
  const startedAt = performance.now();
  const loads = callers.map(({ call }) => keepCalling(call, 1, 20));
  for (let n = 0; n < 4; n++) {
    expect(await roundRobin("VerifyKey", { key: randomKey() })).toBe(grpc.status.UNAUTHENTICATED);
    expect(await roundRobin("BatchVerifyKeys", { requests: [{ key: randomKey() }] })).toBe(grpc.status.OK);
  }
  await eventually(() => expect(callers.filter(({ balancer }) => balancer.chosen.length < 3)).toEqual([]));
  await Promise.all(loads.map(({ stop }) => stop()));

  // Once a second because the replica asks, and once because the client has had enough.
  const allowed = 3 + 2 * ((performance.now() - startedAt) / 1000);
  for (const { name, balancer } of callers) expect(balancer.chosen.length, name).toBeLessThan(allowed);
});

test("connections end at their greatest age, which fails no call", async () => {
  // The delay makes calls cross the notice to leave.
  const callers = await connectAll({ ...CLIENTS, "grpc-js": grpcClient() }, healthy.port, { delayMs: 10 });
  await healthy.fillPool();
  const loads = callers.map(({ call }) => load(3, () => sleep(Math.random() * 20).then(call)));
  // Connect's own client resends nothing, and management calls alone never make it need to.
  const quiet = await createBalancer([healthy.port], { delayMs: 10 });
  const stock = rpcClient("connect-proto-h2", quiet.origin);
  const managing = load(2, () => stock("GetProject", { slug: "default" }, DEV_KEY));
  // Three HTTP/1.1 connections are open at a time.
  const isRenewed = ({ name, balancer }) => balancer.chosen.length >= (name.includes("1.1") ? 9 : 4);
  await eventually(() => expect(callers.filter((caller) => !isRenewed(caller))).toEqual([]), 30_000);
  const results = await Promise.all(loads.map(({ stop }) => stop()));
  expect([new Set((await managing.stop()).map(({ value }) => value.code)), quiet.chosen.length]).toEqual([
    new Set(["ok"]),
    1,
  ]);
  for (const [n, { name }] of callers.entries()) {
    expect(new Set(results[n].map(({ value }) => value)), name).toEqual(new Set(["served"]));
  }
});
