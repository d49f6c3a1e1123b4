// RenewLeases, the stamps that it takes, and the reports that go with it.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { createVerifier } from "../../src/client/index.js";
import { defer } from "../support/cleanup.js";
import { bulkKey, insertBulkKeys } from "../support/database.js";
import { metric } from "../support/metrics.js";
import { eventually } from "../support/process.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

let [service, rpc] = [];

beforeAll(async () => {
  service = await startService({ STRATHON_AUTH_METRICS_PORT: "0" });
  rpc = rpcClient("connect-json", service.origin);
});

const stampOf = async (key) => (await rpc("VerifyKey", { key })).stamp;

/** On a starved machine, a read can take longer than a lease. The answer is then a 503, and this asks again. */
function renew(call, request) {
  return eventually(async () => {
    const answer = { sentAt: Date.now(), ...(await call("RenewLeases", request)) };
    expect(answer.code).not.toBe("unavailable");
    return answer;
  });
}

test.each(PROTOCOLS)("%s: a stamp is current until its key changes, on any replica", async (protocol) => {
  const call = rpcClient(protocol, (await startReplica(service.url)).origin);
  const { id, key } = await service.mint();
  const { stamp } = await call("VerifyKey", { key });
  expect(String(stamp)).toBe(await stampOf(key));
  const { current, leaseMs } = await renew(call, { stamps: ["0", stamp, "1", "18446744073709551615"] });
  expect([current.map(String), leaseMs > 0, leaseMs <= 500]).toEqual([[String(stamp)], true, true]);
  await service.rest("DELETE", `/v1/api_keys/${id}`);
  expect(await renew(call, { stamps: [stamp] }).then(({ code, current = [] }) => [code, current])).toEqual(["ok", []]);
});

test("`now` is the database's clock at the start of the lease", async () => {
  for (let n = 0; n < 10; n++) {
    const { code, sentAt, now, leaseMs } = await renew(rpc, {});
    expect(code).toBe("ok");
    expect(Date.parse(now)).toBeLessThanOrEqual(Date.now());
    expect(Date.parse(now)).toBeGreaterThanOrEqual(sentAt - (500 - leaseMs) - 2);
    await sleep(40);
  }
});

test("a key under any limit and the dev key have no stamp, and REST shows none", async () => {
  const limits = [{ amount: 9, per: "day" }];
  const project = await service.project();
  await service.rest("PATCH", `/v1/projects/${project.slug}`, { limits });
  for (const key of [DEV_KEY, project.api_key, (await service.mint({ limits })).key]) {
    expect(await rpc("VerifyKey", { key })).toSatisfy(({ code, stamp }) => code === "ok" && stamp === undefined);
  }
  expect((await service.verify((await service.mint()).key)).json).not.toHaveProperty("stamp");
  expect((await service.rest("GET", "/openapi.json")).text).not.toContain('"stamp"');
});

test("a call takes at most 2,048 stamps", async () => {
  const stamps = (count) => ({ stamps: Array(count).fill("18446744073709551615") });
  expect((await renew(rpc, stamps(2048))).code).toBe("ok");
  expect(await rpc("RenewLeases", stamps(2049))).toEqual({ code: "invalid_argument", message: "stamps: at most 2048" });
});

test.each(["silent", "refusing"])("it is unavailable within a lease while Postgres is %s", async (fault) => {
  const link = await createLink(service.url);
  const call = rpcClient("connect-json", (await startReplica(link.url)).origin);
  const stamps = [await stampOf((await service.mint()).key)];
  expect((await renew(call, { stamps })).current).toEqual(stamps);
  if (fault === "silent") link.silence();
  else {
    link.leadTo(service.origin);
    link.cut();
  }
  await sleep(500);
  expect((await call("RenewLeases", { stamps })).code).toBe("unavailable");
});

test("a report with `used` moves the last use of a key that works, and not of one that has ended", async () => {
  const [live, ended] = [await service.mint(), await service.mint()];
  await service.rest("DELETE", `/v1/api_keys/${ended.id}`);
  const sentAt = Date.now();
  const reports = [live, ended].map(({ id, key }) => ({ key, keyId: id, accepted: 1, used: true }));
  expect(await rpc("ReportUsage", { reports })).toEqual({ code: "ok" });
  const lastUse = async ({ id }) => (await service.rest("GET", `/v1/api_keys/${id}`)).json.last_used_at;
  expect([Date.parse(await lastUse(live)) >= sentAt, await lastUse(ended)]).toEqual([true, null]);
});

test("the client serves a fleet in every shard without asking, and reports each use", async () => {
  const { id: projectId, api_key: owner } = await service.project();
  await insertBulkKeys(service.sql, 5000, { projectId });
  const verifier = createVerifier({ endpoint: service.origin, timeoutMs: 15_000 });
  defer(verifier.close);
  const asked = () => metric(service, 'verifications_total{outcome="ok"}');
  let [uses, lastRoundAt] = [0, 0];
  const useAll = () => {
    [uses, lastRoundAt] = [uses + 5000, Date.now()];
    return Promise.all(Array.from({ length: 5000 }, (_, n) => verifier.verify(`Bearer ${bulkKey(n + 1)}`)));
  };
  await useAll();
  await eventually(async () => {
    await sleep(1500);
    const before = await asked();
    await useAll();
    expect(await asked()).toBe(before);
  }, 40_000);
  const read = async (path) => (await service.rest("GET", path, undefined, owner)).json;
  await expect.poll(async () => (await read("/v1/usage")).data.reduce((sum, row) => sum + row.accepted, 0)).toBe(uses);
  const [{ last_used_at }] = (await read("/v1/api_keys?search=bulk%204999")).api_keys;
  expect(Date.parse(last_used_at)).toBeGreaterThanOrEqual(lastRoundAt);
});
