// The revocation promise, for keys that a client has kept for many leases. Each test runs a receiver in each language.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { startPair } from "../support/cluster.js";
import { connectTo, createDatabase } from "../support/database.js";
import { metric } from "../support/metrics.js";
import { eventually, freePort, must, ROOT, start } from "../support/process.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { http, startReplica } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { accepting, buildGo, PATH } from "./tools.js";

const LEASE_MS = 500;
const METRICS = { STRATHON_AUTH_METRICS_PORT: "0" };
const all = (status) => ({ Node: status, Python: status, Go: status });
let [admin, old, link, send, release] = [];

/** Starts the receivers of a checkout. The function that it gives sends a key to them all, and gives each one's status. */
async function startReceivers(endpoint, root, go, env) {
  const commands = {
    Node: "node node.js http",
    Python: "uvicorn python:asgi_app --no-access-log --timeout-keep-alive 60 --port",
    Go: `${go} http`,
  };
  const origins = await Promise.all(
    Object.entries(commands).map(async ([language, line]) => {
      const [[command, ...args], port] = [line.split(" "), await freePort()];
      const options = { env: { PATH, STRATHON_ENDPOINT: endpoint, ...env }, cwd: `${root}/test/interop/receivers` };
      await accepting(port, start(command, [...args, String(port)], options));
      return [language, `http://127.0.0.1:${port}`];
    }),
  );
  const ask = async (key, [language, origin]) => [language, (await http(origin, "POST", "/v1/traces", { key })).status];
  return async (key) => Object.fromEntries(await Promise.all(origins.map((each) => ask(key, each))));
}

beforeAll(async () => {
  release = await buildRelease(RELEASES.at(-1).commit);
  const { url } = await createDatabase();
  // It has to be running before today's code migrates.
  old = await startReplica(url, {}, [], release.main);
  admin = Object.assign(await startReplica(url), { url });
  link = await createLink(admin.origin);
  send = await startReceivers(link.url, ROOT, await buildGo("receiver"));
}, 300_000);

function connectReceiversTo(replica) {
  link.restore();
  link.leadTo(replica.origin);
  link.cut();
  return replica;
}

const serve = async (url = admin.url, ...rest) => connectReceiversTo(await startReplica(url, METRICS, ...rest));

/** Uses the keys, leaves them for three leases, and sees that every receiver then accepts them without asking. */
async function expectKept(replica, keys) {
  const useAll = async () => expect(await Promise.all(keys.map(send))).toEqual(keys.map(() => all(200)));
  const asked = () => metric(replica, 'verifications_total{outcome="ok"}');
  await useAll();
  await sleep(3 * LEASE_MS);
  const before = await asked();
  await useAll();
  expect(await asked()).toBe(before);
}

const keep = (replica, keys) => eventually(() => expectKept(replica, keys), 60_000);

const NONE_LEFT = { limits: [{ amount: 0, per: "total" }] };
const CHANGES = [
  ["a revoke", 401, ({ id }) => ["DELETE", `/v1/api_keys/${id}`]],
  ["a disable", 401, ({ id }) => ["PATCH", `/v1/api_keys/${id}`, { disabled: true }]],
  ["a lost scope", 403, ({ id }) => ["PATCH", `/v1/api_keys/${id}`, { scopes: ["a:b"] }]],
  ["an allow-list", 403, ({ id }) => ["PATCH", `/v1/api_keys/${id}`, { allowed_ips: ["192.0.2.1"] }]],
  ["an expiry", 401, ({ id }) => ["POST", `/v1/api_keys/${id}/rotate`, { grace_period_hours: 0 }]],
  ["a new limit", 429, ({ id }) => ["PATCH", `/v1/api_keys/${id}`, NONE_LEFT]],
  ["a project's new limit", 429, ({ slug }) => ["PATCH", `/v1/projects/${slug}`, NONE_LEFT]],
  ["a suspension", 403, ({ slug }) => ["PATCH", `/v1/projects/${slug}`, { suspended: true }]],
  ["a project's deletion", 401, ({ slug }) => ["DELETE", `/v1/projects/${slug}`]],
];

/** A key for each kind of change, in a project of its own. */
function mintTargets(service) {
  return Promise.all(
    CHANGES.map(async ([name, status, toCall]) => {
      const { slug, api_key: owner } = await service.project();
      const { id, key } = await service.mint({}, owner);
      const [verb, path, body] = toCall({ id, slug });
      async function change() {
        const answer = await service.rest(verb, path, body, path.includes("api_keys") ? owner : undefined);
        expect(answer.status, answer.text).toBeLessThan(300);
      }
      return { name, status, key, change };
    }),
  );
}

async function keepTargets(replica, service = admin) {
  const targets = await mintTargets(service);
  await keep(
    replica,
    targets.map(({ key }) => key),
  );
  return targets;
}

/** Makes each change, and sends its key the moment that the call returns. */
function changeAndSend(targets, afterChange = () => {}) {
  return Promise.all(
    targets.map(async ({ name, key, change }) => {
      await change();
      await afterChange();
      return [name, await send(key)];
    }),
  );
}

const refusals = (targets) => targets.map(({ name, status }) => [name, all(status)]);
const acceptances = (results) => results.filter(([, statuses]) => Object.values(statuses).includes(200));
const expectRefused = (targets) =>
  eventually(async () =>
    expect(await Promise.all(targets.map(async ({ name, key }) => [name, await send(key)]))).toEqual(refusals(targets)),
  );

test("with the stamp check taken out, a kept key outlives every change", async () => {
  const replica = await serve(admin.url, ["--import", `${ROOT}test/support/without-stamp-check.mjs`]);
  await eventually(async () => {
    const targets = await keepTargets(replica);
    expect(await changeAndSend(targets)).toEqual(targets.map(({ name }) => [name, all(200)]));
  }, 90_000);
});

test("a kept key is refused as soon as a change has returned", async () => {
  const targets = await keepTargets(await serve());
  expect(await changeAndSend(targets)).toEqual(refusals(targets));
});

test("a kept key is refused from the moment that it expires", async () => {
  const replica = await serve();
  const { key, endsAt } = await eventually(async () => {
    const endsAt = Date.now() + 4000;
    const { key } = await admin.mint({ expires_at: new Date(endsAt).toISOString() });
    await expectKept(replica, [key]);
    return { key, endsAt };
  }, 60_000);
  while (Date.now() <= endsAt) await sleep(1);
  expect(await send(key)).toEqual(all(401));
});

/** Each begins a fault, and gives what to do after each change and what ends the fault. */
const FAULTS = {
  paused(replica) {
    replica.child.kill("SIGSTOP");
    return { end: () => replica.child.kill("SIGCONT") };
  },
  "cut off from its clients"(replica) {
    link.silence();
    return { end: () => connectReceiversTo(replica) };
  },
  "cut off from Postgres"(_, toPostgres) {
    toPostgres.silence();
    return { end: () => serve() };
  },
  // The renewals are granted before the changes, and arrive after them.
  async "answering late"() {
    const hold = link.holdReplies();
    await sleep(LEASE_MS);
    return {
      async afterChange() {
        hold.release();
        hold.replies.length = 0;
        await sleep(20);
      },
    };
  },
  async replaced(replica) {
    await serve();
    await replica.stop("SIGKILL");
    return {};
  },
};

test.each(Object.keys(FAULTS))("no kept key is accepted after a change while the replica is %s", async (fault) => {
  const toPostgres = await createLink(admin.url);
  const replica = await serve(toPostgres.url);
  const targets = await keepTargets(replica);
  const { afterChange, end } = await FAULTS[fault](replica, toPostgres);
  expect(acceptances(await changeAndSend(targets, afterChange))).toEqual([]);
  await end?.();
  await expectRefused(targets);
});

test("after a failover, a kept key that the standby never saw is refused, and changes take effect as before", async () => {
  const { primary, standby } = await startPair({ synchronous: false });
  const toPostgres = await createLink(primary.url);
  const replica = await serve(toPostgres.url);
  const targets = await mintTargets(replica);
  const { id: last } = await replica.mint();
  const sql = connectTo(standby.url);
  await expect.poll(() => sql`select from strathon_auth.api_keys where id = ${last}`).toHaveLength(1);
  await sql`select pg_promote()`;
  const [lost, known] = [await replica.mint(), targets.map(({ key }) => key)];
  await keep(replica, [lost.key, ...known]);

  toPostgres.leadTo(standby.url);
  await primary.stop();
  await sleep(LEASE_MS);
  expect(Object.values(await send(lost.key))).not.toContain(200);
  await keep(replica, known);
  expect(await send(lost.key)).toEqual(all(401));
  await replica.fillPool();
  expect(await changeAndSend(targets)).toEqual(refusals(targets));
});

/** Uses a key for longer than a lease, revokes it, and sees that each accepted request is counted. */
async function expectServed(sendTo, { id, key }) {
  await eventually(async () => expect(await sendTo((await admin.mint()).key)).toEqual(all(200)));
  for (let n = 0; n < 20; n++) expect(await sleep(50).then(() => sendTo(key))).toEqual(all(200));
  await admin.rest("DELETE", `/v1/api_keys/${id}`);
  expect(await sendTo(key)).toEqual(all(401));
  const accepted = async () => (await admin.rest("GET", `/v1/usage?key_id=${id}`)).json.data.map((row) => row.accepted);
  await expect.poll(async () => (await accepted()).reduce((sum, count) => sum + count)).toBe(60);
}

test("today's clients work against 0.2.0, and do not go on using a kept key there", async () => {
  const { id, key } = await admin.mint();
  await keep(await serve(), [key]);
  connectReceiversTo(old);
  await admin.rest("DELETE", `/v1/api_keys/${id}`);
  expect(Object.values(await send(key))).not.toContain(200);
  await expectServed(send, await admin.mint());
});

test("the clients of 0.2.0 work against today's service", async () => {
  const go = `${tempDir()}/receiver`;
  await must("go", ["build", "-o", go, "./receiver"], { cwd: `${release.root}/test/interop/go` });
  const env = { PYTHONPATH: `${release.root}/clients/python/src` };
  await expectServed(await startReceivers(admin.origin, release.root, go, env), await admin.mint());
});
