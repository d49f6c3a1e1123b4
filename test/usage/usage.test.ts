import { createServer } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { beforeAll, expect, test } from "vitest";
import { ApiKeyService, createManagementClient, createVerifier } from "../../src/client/index.js";
import { pruneUsage } from "../../src/store/usage/prune.js";
import { foldUsage } from "../../src/store/usage/write.js";
import { defer } from "../support/cleanup.js";
import { blocked, bulkKey, connectAsService, holdTransaction, insertBulkKeys } from "../support/database.js";
import { cli, eventually, listening, ROOT } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import {
  DEV_KEY,
  http,
  load,
  randomKey,
  reservedPort,
  startReplica,
  startService,
  UNKNOWN_ID,
} from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const today = Math.floor(Date.now() / DAY) * DAY;
const iso = (ms) => new Date(ms).toISOString();
const counts = (accepted, forbidden = 0) => ({ accepted, forbidden, limited: 0, cost: accepted });

let service = null;
let other = null;

beforeAll(async () => {
  service = await startService();
  other = await startReplica(service.url);
});

async function read(path, admin = DEV_KEY) {
  const { status, json, text } = await other.rest("GET", `/v1/usage${path}`, undefined, admin);
  expect(status, text).toBe(200);
  return json.data;
}

async function total(query, admin) {
  const data = await read(`?interval=day&${query}`, admin);
  return Object.fromEntries(
    Object.keys(counts(0)).map((name) => [name, data.reduce((sum, row) => sum + row[name], 0)]),
  );
}

/** Within the 5 s that are promised. */
const expectTotal = (query, expected, admin) =>
  eventually(async () => expect(await total(query, admin)).toEqual(expected), 5000);

function clientOf(endpoint) {
  const verifier = createVerifier({ endpoint, onError() {} });
  defer(verifier.close);
  const ask = (key, scopes) =>
    verifier.verify(`Bearer ${key}`, { scopes }).then(
      () => "accepted",
      ({ code }) => code,
    );
  return { ask, close: verifier.close };
}

test("every way in counts once, for the key and its project, and management calls do not", async () => {
  const { api_key: admin } = await service.project();
  const [{ id, key }, fenced] = [
    await service.mint({}, admin),
    await service.mint({ allowed_ips: ["192.0.2.1"] }, admin),
  ];
  const rpc = rpcClient("grpc-js", other.origin);
  await service.verify(key);
  await http(other.origin, "GET", "/v1/forward_auth/traces:write", { key });
  await rpc("VerifyKey", { key });
  await rpc("BatchVerifyKeys", {
    requests: [{ key }, { key }, { key, requiredScopes: ["a:b"] }, { key: randomKey() }],
  });
  await rpc("VerifyKey", { key, refresh: true });
  for (const query of ["?scope=Malformed", "?scopes=a:b"]) expect(await service.status(key, query)).toBe(400);
  await service.verify(fenced.key);

  await expectTotal("", counts(5, 2), admin);
  expect(await total(`key_id=${id.toUpperCase()}`, admin)).toEqual(counts(5, 1));
  expect(await read("/keys", admin)).toEqual([
    { key_id: id, name: "test", key_prefix: key.slice(0, 12), ...counts(5, 1) },
    { key_id: fenced.id, name: "test", key_prefix: fenced.key.slice(0, 12), ...counts(0, 1) },
  ]);
  expect([(await read("", admin)).length, (await read("?interval=day", admin)).length]).toEqual([24, 30]);
  expect(await read("/keys?limit=1", admin)).toHaveLength(1);
  for (const unseen of [id, UNKNOWN_ID])
    expect((await other.rest("GET", `/v1/usage?key_id=${unseen}`)).status).toBe(404);
});

test("counts add up over two replicas and caching clients, across a restart and a revoke", async () => {
  const { api_key: admin } = await service.project();
  const [steady, doomed] = [await service.mint({}, admin), await service.mint({}, admin)];
  const env = await reservedPort();
  const first = await startReplica(service.url, env);
  const clients = [clientOf(first.origin), clientOf(other.origin)];
  const traffic = load(8, async (loop) => {
    await sleep(3);
    if (loop === 7) return { 200: "accepted" }[await service.status(steady.key)];
    return clients[loop % 2].ask(loop < 2 ? doomed.key : steady.key, loop > 4 ? ["a:b"] : ["traces:write"]);
  });
  await sleep(1200);
  await service.rest("DELETE", `/v1/api_keys/${doomed.id}`, undefined, admin);
  expect((await first.stop()).code).toBe(0);
  await startReplica(service.url, env);
  await sleep(700);
  const outcomes = (await traffic.stop()).map(({ value }) => value);
  await Promise.all(clients.map(({ close }) => close()));

  const number = (outcome) => outcomes.filter((each) => each === outcome).length;
  expect(
    ["accepted", "permission_denied", "unauthenticated", "unavailable"].filter((each) => number(each) === 0),
  ).toEqual([]);
  await expectTotal("", counts(number("accepted"), number("permission_denied")), admin);
});

test("requests that share one lookup each get their own verdict, and are each counted", async () => {
  const { id, key } = await service.mint();
  const { ask, close } = clientOf(service.origin);
  const outcomes = await Promise.all([["a:b"], [], ["traces:write"], ["c:d"]].map((scopes) => ask(key, scopes)));
  expect(outcomes).toEqual(["permission_denied", "accepted", "accepted", "permission_denied"]);
  await sleep(500);
  expect(await Promise.all([[], ["a:b"], []].map((scopes) => ask(key, scopes)))).toEqual([
    "accepted",
    "permission_denied",
    "accepted",
  ]);
  await close();
  await expectTotal(`key_id=${id}`, counts(4, 3));
});

test("a key that lacks a scope is refused from the client's cache, and a closed client stays closed", async () => {
  const { id, key } = await service.mint();
  const link = await createLink(service.origin);
  const { ask, close } = clientOf(link.url);
  await eventually(async () => {
    expect(await ask(key, ["a:b"])).toBe("permission_denied");
    await sleep(50);
    const hold = link.holdReplies();
    expect(await Promise.race([ask(key, ["a:b"]), sleep(100)]).finally(hold.release)).toBe("permission_denied");
  });
  await close();
  await eventually(async () => expect((await total(`key_id=${id}`)).forbidden).toBeGreaterThan(1));

  const replica = await startReplica(service.url, await reservedPort());
  const late = clientOf(replica.origin);
  for (let n = 0; n < 5; n++) await late.ask(key);
  await replica.stop();
  await late.close();
  const successor = createServer();
  let connections = 0;
  successor.on("connection", () => connections++).listen(replica.port, "127.0.0.1");
  defer(() => void successor.close());
  await sleep(1500);
  expect(connections).toBe(0);
});

test("each use counts for its own hour and day in UTC, over two replicas and a caching client", async () => {
  const env = { CLOCK: iso(today - DAY - HOUR - 1), TZ: "Asia/Kolkata" };
  const shifted = await Promise.all(
    [1, 2].map(() => startReplica(service.url, env, ["--import", `${ROOT}test/support/clock.mjs`])),
  );
  const { api_key: admin } = await service.project();
  const { id, key } = await service.mint({}, admin);
  for (const [step, uses] of [1, 2, 0, 4].entries()) {
    const { ask, close } = clientOf(shifted[1].origin);
    for (let n = 0; n < uses; n++) await (n === 0 ? shifted[0].verify(key) : ask(key));
    await close();
    for (const replica of shifted) {
      replica.child.kill("SIGUSR2");
      await replica.says(new RegExp(`it is ${iso(today - DAY + step * HOUR - 1)}`));
    }
  }
  await Promise.all(shifted.map((replica) => replica.stop()));

  const from = `from=${iso(today - DAY - 1.5 * HOUR).replace("Z", "+00:00")}`;
  const hours = await read(`?key_id=${id}&${from}&to=${iso(today - DAY + 2 * HOUR)}`, admin);
  const start = (ms) => iso(ms).replace("Z", "000+00:00");
  expect(hours).toEqual(
    [1, 2, 0, 4].map((uses, n) => ({ start: start(today - DAY + (n - 2) * HOUR), ...counts(uses) })),
  );
  expect((await read(`?interval=day&${from}&to=${iso(today)}`, admin)).map(({ accepted }) => accepted)).toEqual([3, 4]);
  const day = iso(today - 2 * DAY).slice(0, 10);
  expect(await read(`/keys?from=${day}&to=${day}`, admin)).toMatchObject([counts(3)]);
  expect(await read(`/keys?from=1970-01-01&to=9999-01-01`, admin)).toMatchObject([counts(7)]);
});

test("a fleet's counts and last uses show from the log, and are the same once it is folded", async () => {
  const { id: projectId, api_key: admin } = await service.project();
  await insertBulkKeys(service.sql, 900, { projectId });
  const requests = Array.from({ length: 1000 }, (_, n) => ({ key: bulkKey(Math.min(n + 1, 900)) }));
  const replicas = [service, other].map(({ origin }) => rpcClient("grpc-js", origin));
  for (const rpc of replicas) expect((await rpc("BatchVerifyKeys", { requests })).code).toBe("ok");
  await expectTotal("", counts(2000), admin);
  const logged = async () => (await service.sql`select from strathon_auth.usage_log`).length;
  expect(await logged()).toBeGreaterThan(200);

  async function view() {
    const busiest = await read("/keys?limit=1000", admin);
    const { api_keys } = (await other.rest("GET", "/v1/api_keys", undefined, admin)).json;
    const lastUses = api_keys.filter(({ name }) => name.startsWith("bulk")).map(({ last_used_at }) => last_used_at);
    return { busiest, lastUses, all: await total("", admin), one: await total(`key_id=${busiest[0].key_id}`, admin) };
  }
  const before = await view();
  expect([before.busiest.length, before.busiest[0].name, before.one]).toEqual([900, "bulk 900", counts(202)]);
  expect(before.lastUses).not.toContain(null);

  await service.sql`update strathon_auth.usage_log set written_at = now() - interval '1 minute'`;
  const folders = [await connectAsService(service.url), await connectAsService(service.url)];
  const folding = folders.map(async (sql) => {
    while (await foldUsage(sql));
  });
  for (let n = 0; n < 5; n++) expect(await total("", admin)).toEqual(before.all);
  await Promise.all(folding);
  await eventually(async () => expect(await logged()).toBe(0));
  expect(await view()).toEqual(before);
});

test("a write whose reply is lost counts once, and so does one whose process is killed", async () => {
  const link = await createLink(service.url);
  const replica = await startReplica(link.url);
  const { id, key } = await service.mint();
  async function useWhileWritesWait() {
    const commit = await holdTransaction(
      service.sql,
      (sql) => sql`select from strathon_auth.api_key_usage where key_id = ${id} for update`,
    );
    await eventually(async () => expect(await replica.status(key)).toBe(200));
    await blocked(service.sql, 1, /usage_writers/);
    return commit;
  }
  await replica.verify(key);
  await expectTotal(`key_id=${id}`, counts(1));

  let commit = await useWhileWritesWait();
  link.cut();
  await commit();
  await expectTotal(`key_id=${id}`, counts(2));
  await replica.says(/a query failed/);
  await eventually(async () => expect(await replica.status(key, "?scope=a:b")).toBe(403));
  await expectTotal(`key_id=${id}`, counts(2, 1));

  commit = await useWhileWritesWait();
  await replica.stop("SIGKILL");
  await commit();
  await expectTotal(`key_id=${id}`, counts(3, 1));
  await (await startReplica(service.url)).stop();
  expect(await total(`key_id=${id}`)).toEqual(counts(3, 1));
});

test("a report counts only for the key that it holds, and is no use of it", async () => {
  const [mine, theirs, ended] = await Promise.all([service.mint(), service.mint(), service.mint()]);
  await service.sql`update strathon_auth.api_keys set revoked_at = now() - interval '11 s' where id = ${ended.id}`;
  await service.rest("DELETE", `/v1/api_keys/${theirs.id}`);
  const rpc = rpcClient("connect-json", service.origin);
  const reports = [
    { key: mine.key, keyId: theirs.id, accepted: 3, forbidden: 1 },
    { key: mine.key, accepted: 1, cost: "18446744073709551615" },
    { key: randomKey(), keyId: theirs.id, accepted: 9 },
    { key: ended.key, keyId: ended.id, accepted: 9 },
    { keyId: "junk", accepted: 9 },
  ];
  expect(await rpc("ReportUsage", { reports })).toEqual({ code: "ok" });
  await expectTotal(`key_id=${mine.id}`, { ...counts(4, 1), cost: Number.MAX_SAFE_INTEGER });
  for (const { id } of [theirs, ended]) expect(await total(`key_id=${id}`)).toEqual(counts(0));
  expect((await service.rest("GET", `/v1/api_keys/${mine.id}`)).json.last_used_at).toBeNull();
  expect(await rpc("ReportUsage", { reports: Array(1001).fill({}) })).toEqual({
    code: "invalid_argument",
    message: "reports: at most 1000",
  });
});

test("the client carries on against a service that has no ReportUsage", async () => {
  const upstream = createManagementClient({ endpoint: service.origin, apiKey: "" });
  const routes = (router) =>
    router.rpc(ApiKeyService.method.batchVerifyKeys, (request) => upstream.keys.batchVerifyKeys(request));
  const paths = [];
  const server = createServer(connectNodeAdapter({ routes })).on("request", ({ url }) => paths.push(url));
  const { ask, close } = clientOf(await listening(server));
  const busy = load(2, () => sleep(5).then(() => ask(DEV_KEY)));
  await eventually(() => expect(paths.filter((path) => path.endsWith("ReportUsage")).length).toBeGreaterThan(1));
  expect(new Set((await busy.stop()).map(({ value }) => value))).toEqual(new Set(["accepted"]));
  await close();
});

test("hours are kept for 7 days, and days for as long as the setting says", async () => {
  const { sql, url } = service;
  await sql`
    insert into strathon_auth.usage (span, start, project_id, key_id, accepted, forbidden, limited, cost)
    select span, date_trunc(span, now() - ago * interval '24 hours', 'UTC'), ${UNKNOWN_ID}::uuid, gen_random_uuid(), ago, 0, 0, 0
    from (values ('hour', 6, 1), ('hour', 8, 6000), ('day', 8, 1), ('day', 89, 1), ('day', 91, 1)) ages (span, ago, rows),
      generate_series(1, rows)`;
  const left = async () =>
    (
      await sql`select distinct span || accepted as age from strathon_auth.usage where project_id = ${UNKNOWN_ID} order by 1`
    ).map(({ age }) => age);
  const pruner = await connectAsService(url);
  while (await pruneUsage(pruner, 90));
  expect(await left()).toEqual(["day8", "day89", "hour6"]);
  await startReplica(url, { STRATHON_AUTH_USAGE_DAYS: "30" });
  await eventually(async () => expect(await left()).toEqual(["day8", "hour6"]));
  while (await pruneUsage(pruner, 1));
  expect(await left()).toEqual(["hour6"]);
});

test("a report that is stuck holds up no verification and no other call", async () => {
  const commit = await holdTransaction(service.sql, (sql) => sql`lock table strathon_auth.usage`);
  const reports = Array.from({ length: 15 }, () => other.rest("GET", "/v1/usage/keys"));
  await sleep(1500);
  expect(await other.status((await other.mint()).key)).toBe(200);
  await commit();
  expect(new Set((await Promise.all(reports)).map(({ status }) => status))).toEqual(new Set([200]));
});

test("a small project's report does not wait for a large one's, and slow ones take turns by project", async () => {
  const own = await startService();
  const [large, small] = [await own.project(), await own.project()];
  await insertBulkKeys(own.sql, 10_001, { projectId: large.id });
  const report = ({ api_key }) => own.rest("GET", "/v1/usage/keys", undefined, api_key);
  const commit = await holdTransaction(own.sql, (sql) => sql`lock table strathon_auth.usage`);
  const reportsBlocked = (count) => blocked(own.sql, count, /^select busiest/);
  const ended = [];
  const ofLarge = [1, 2, 3].map(() => report(large).then(({ status }) => ended.push(status)));
  await reportsBlocked(1);
  // Every report meets the lock, so a second one that waits for it has a connection of its own.
  const ofSmall = report(small).then(({ status }) => ended.push(`small ${status}`));
  await reportsBlocked(2);
  // Once it has proved slow, it queues for the connection for reports, behind only one of the other project's.
  await reportsBlocked(1);
  await sleep(200);
  await commit();
  await Promise.all([...ofLarge, ofSmall]);
  expect(ended).toEqual([200, "small 200", 200, 200]);
});

test.each([
  ["?interval=week", "interval"],
  ["?key_id=x", "key_id"],
  ["?from=yesterday", "from"],
  ["?from=2020-01-01", "from: must be at most 5000 hours"],
  ["?from=2026-02-01&to=2026-01-01", "from"],
  ["/keys?to=1969-01-01", "to"],
  ["/keys?limit=0", "limit"],
])("/v1/usage%s is refused by name", async (query, field) => {
  const { status, json } = await service.rest("GET", `/v1/usage${query}`);
  expect([status, json.detail]).toEqual([400, expect.stringMatching(`^${field}`)]);
});

test("the command line draws bars, and gives the gateway's JSON", async () => {
  const { api_key: admin } = await service.project();
  const [busy, quiet] = [await service.mint({ name: "busy" }, admin), await service.mint({ name: "quiet" }, admin)];
  const reports = [
    { key: busy.key, accepted: 150, forbidden: 50 },
    { key: quiet.key, accepted: 1 },
  ];
  await rpcClient("grpc-js", service.origin)("ReportUsage", { reports });
  await expectTotal("", counts(151, 50), admin);
  const run = async (line) =>
    (await cli(line.split(" "), { STRATHON_ENDPOINT: other.origin, STRATHON_API_KEY: admin })).stdout;

  expect(await run("usage --top")).toMatch(
    /^KEY_ID .* COST\n\S+ +\S+ +busy +150 +50 +0 +150 +█{15}░{5}\n\S+ +\S+ +quiet +1 +0 +0 +1 +█\n$/,
  );
  expect(await run(`usage --key ${quiet.id} --since 3h`)).toMatch(
    /^START .*\n(\S+Z( +0){4}\n){2,3}\S+Z +1 +0 +0 +1 +█{20}\n/,
  );
  // The series moves on at midnight, which may come just before or just after the command.
  const before = await read("?interval=day", admin);
  const printed = JSON.parse(await run("usage --interval day --json"));
  expect([before, await read("?interval=day", admin)]).toContainEqual(printed);
});
