// The promise: no window admits more than its amount, and with no fault none admits less.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { createVerifier } from "../../src/client/index.js";
import { defer } from "../support/cleanup.js";
import { startCluster, startPair } from "../support/cluster.js";
import { connectTo, createMigratedDatabase, holdTransaction } from "../support/database.js";
import { total } from "../support/limits.js";
import { eventually, ROOT } from "../support/process.js";
import { load, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const count = (results, value) => results.filter((result) => result.value === value).length;
const startReplicas = (url, n, ...rest) => Promise.all(Array.from({ length: n }, () => startReplica(url, ...rest)));

/** Floods the replicas over REST, with the keys in turn. Each result is a status. */
function flood(replicas, keys, loopsEach = 4) {
  let turn = 0;
  const traffic = load(replicas.length * loopsEach, async (loop) => {
    const status = await replicas[loop % replicas.length].status(keys[turn++ % keys.length]).catch(() => "gone");
    if (status !== 200) await sleep(25);
    return status;
  });
  const admitted = () => count(traffic.results, 200);
  return {
    ...traffic,
    admitted,
    reaches: (amount) => eventually(() => expect(admitted()).toBeGreaterThan(amount), 60_000),
    /** Stops once the limit has been spent for long enough that all that was held has come back. */
    async runDry() {
      for (let quietSince = performance.now(), seen = traffic.results.length; performance.now() < quietSince + 1500; ) {
        await sleep(50);
        if (traffic.results.slice(seen).some(({ value }) => value !== 429 && value !== "gone"))
          quietSince = performance.now();
        seen = traffic.results.length;
      }
      await traffic.stop();
      return admitted();
    },
  };
}

/** Sends `requests` verifications through a client on each replica, and counts each outcome. */
async function floodWithClients(replicas, key, requests) {
  const verifiers = replicas.map(({ origin }) => createVerifier({ endpoint: origin, timeoutMs: 10_000 }));
  for (const { close } of verifiers) defer(close);
  const outcomes = {};
  let left = requests;
  async function loop(verifier) {
    while (left-- > 0) {
      const { code = "ok" } = await verifier.verify(`Bearer ${key}`).catch((failure) => failure);
      outcomes[code] = (outcomes[code] ?? 0) + 1;
    }
  }
  await Promise.all(verifiers.flatMap((verifier) => Array.from({ length: 64 }, () => loop(verifier))));
  return outcomes;
}

describe("four replicas", () => {
  let [replicas, first, sql] = [];

  beforeAll(async () => {
    const database = await createMigratedDatabase();
    sql = database.sql;
    await sql.unsafe(
      `alter database ${new URL(database.url).pathname.slice(1)} set default_transaction_isolation = serializable`,
    );
    replicas = await startReplicas(database.url, 4);
    [first] = replicas;
  });

  const anyReplica = (n) => replicas[(n * n + (n >> 1)) % replicas.length];

  test("admit exactly a total of 20,000 under a flood", async () => {
    const { key } = await first.mint({ limits: total(20_000) });
    expect(await floodWithClients(replicas, key, 30_000)).toEqual({ ok: 20_000, resource_exhausted: 10_000 });
  });

  test.each([1, 10, 300])("refuse the request after number %i and no earlier, one at a time", async (amount) => {
    const { key } = await first.mint({ limits: total(amount) });
    const seen = [];
    for (let n = 0; n <= amount; n++) seen.push(await anyReplica(n).status(key));
    expect(seen).toEqual([...Array(amount).fill(200), 429]);
  });

  test("give back what they drew ahead, and refuse nobody meanwhile", async () => {
    const { id, key } = await first.mint({ limits: total(10_000) });
    const drawn = async () => (await first.rest("GET", `/v1/api_keys/${id}`)).json.limits_used[0].used;
    await floodWithClients(replicas, key, 2000);
    await eventually(async () => expect(await drawn()).toBe(2000));
    await floodWithClients(replicas.slice(1), key, 2000);
    expect([await first.status(key, "?cost=6000"), await first.status(key)]).toEqual([200, 429]);
  });

  test("spend from a key's and its project's limits together, or from neither", async () => {
    const { slug, api_key } = await first.project();
    await first.rest("PATCH", `/v1/projects/${slug}`, { limits: total(700) });
    const keys = await Promise.all([0, 20, 100, 5000].map((amount) => first.mint({ limits: total(amount) }, api_key)));
    const traffic = flood(
      replicas,
      keys.map(({ key }) => key),
    );
    expect(await traffic.runDry()).toBe(700);
    expect(new Set(traffic.results.map(({ value }) => value))).toEqual(new Set([200, 429]));
    const usedOf = async ({ id }) =>
      (await first.rest("GET", `/v1/api_keys/${id}`, undefined, api_key)).json.limits_used[0].used;
    await eventually(async () => expect(await Promise.all(keys.map(usedOf))).toEqual([0, 20, 100, 580]));
  });

  test("draw no more from a project for a burst than the key's own limit could admit", async () => {
    const { id, slug, api_key } = await first.project();
    await first.rest("PATCH", `/v1/projects/${slug}`, { limits: total(100) });
    const { key } = await first.mint({ limits: total(10) }, api_key);
    await sql.unsafe(`alter table strathon_auth.limit_counters add check (meter_id <> '${id}' or drawn <= 10)`);
    expect(await floodWithClients([first], key, 64)).toEqual({ ok: 10, resource_exhausted: 54 });
  });

  test("admit nothing beyond a lowered limit once the change has returned", async () => {
    const { id, key } = await first.mint({ limits: total(1e9) });
    const traffic = flood(replicas, [key]);
    await traffic.reaches(300);
    await first.rest("PATCH", `/v1/api_keys/${id}`, { limits: total(200) });
    const loweredAt = performance.now();
    await traffic.runDry();
    const later = traffic.results.filter(({ sentAt }) => sentAt > loweredAt);
    expect(new Set(later.map(({ value }) => value))).toEqual(new Set([429]));
  });

  test("refill nothing through rotation", async () => {
    const minted = [await first.mint({ limits: total(1500) })];
    const keys = [minted[0].key];
    const traffic = flood(replicas, keys, 1);
    for (const n of [0, 1]) {
      minted.push((await first.rest("POST", `/v1/api_keys/${minted[n].id}/rotate`)).json);
      keys.push(minted.at(-1).key);
    }
    expect(await traffic.runDry()).toBe(1500);
  });

  test("answer 503 for a key whose counter is stuck, and go on serving keys with no limits", async () => {
    const [stuck, free] = [await first.mint({ limits: total(5) }), await first.mint()];
    await first.status(stuck.key);
    const verifier = createVerifier({ endpoint: first.origin, onError() {} });
    defer(verifier.close);
    await verifier.verify(`Bearer ${stuck.key}`);
    const release = await holdTransaction(
      sql,
      (held) => held`select from strathon_auth.limit_counters where meter_id = ${stuck.id} for update`,
    );
    const both = await Promise.allSettled([stuck, free].map(({ key }) => verifier.verify(`Bearer ${key}`)));
    expect(both).toMatchObject([{ reason: { code: "unavailable" } }, { value: { keyId: free.id } }]);
    await release();
    await eventually(async () => expect(await first.status(stuck.key)).toBe(200));
  });
});

test("replicas that spend before they draw do overshoot", async () => {
  const { url } = await createMigratedDatabase();
  const replicas = await startReplicas(url, 2, {}, ["--import", `${ROOT}test/support/spend-first.mjs`]);
  const { key } = await replicas[0].mint({ limits: total(2000) });
  expect((await floodWithClients(replicas, key, 5000)).ok).toBeGreaterThan(2000);
});

test("draws seek their counters, though the table was all but empty when they began", async () => {
  // The jobs that run at start-up scan the table, and may be late enough to find the counter in it.
  const service = await startService({}, ["--import", `${ROOT}test/support/without-background-jobs.mjs`]);
  const { key } = await service.mint({ limits: total(50) });
  await service.status(key);
  await service.sql`vacuum analyze strathon_auth.limit_counters`;
  for (let n = 0; n < 40; n++) await service.status(key);
  await service.stop();
  await eventually(async () => {
    const [scans] = await service.sql`
      select seq_tup_read::int as scanned, idx_scan >= 40 as sought from pg_stat_user_tables where relname = 'limit_counters'`;
    expect(scans).toEqual({ scanned: 0, sought: true });
  });
});

test("a replica that stops gives back what it holds", async () => {
  const service = await startService();
  const { key } = await service.mint({ limits: total(10_000) });
  await floodWithClients([service], key, 1000);
  await service.stop();
  expect(await service.sql`select drawn::int from strathon_auth.limit_counters`).toEqual([{ drawn: 1000 }]);
});

describe("no overshoot", () => {
  const AMOUNT = 3000;

  async function underFlood(urls, fault) {
    const replicas = await Promise.all(urls.map((url) => startReplica(url)));
    const { key } = await replicas[0].mint({ limits: total(AMOUNT) });
    const traffic = flood(replicas, [key]);
    await traffic.reaches(300);
    await fault(replicas, traffic);
    const admitted = await traffic.runDry();
    expect(admitted).toBeLessThanOrEqual(AMOUNT);
    // A fault may lose what was held, which is a sixteenth of the rest for each draw.
    expect(admitted).toBeGreaterThan(AMOUNT * 0.7);
    return traffic.results;
  }

  const outage = ({ results }) => eventually(() => expect(count(results, 503)).toBeGreaterThan(0));

  test("with a replica killed", async () => {
    const { url } = await createMigratedDatabase();
    await underFlood([url, url], ([victim]) => victim.stop("SIGKILL"));
  });

  test("with a replica cut off, which answers 503 and never 429", async () => {
    const { url } = await createMigratedDatabase();
    const link = await createLink(url);
    await underFlood([link.url], async (_, traffic) => {
      link.silence();
      const cutAt = performance.now();
      await outage(traffic);
      await eventually(() => expect(traffic.results.some(({ sentAt }) => sentAt > cutAt + 600)).toBe(true));
      const later = traffic.results.filter(({ sentAt }) => sentAt > cutAt + 600);
      expect([count(later, 503), count(traffic.results, 429)]).toEqual([later.length, 0]);
      link.restore();
    });
  });

  test("with Postgres crashed, though it is tuned to lose commits", async () => {
    const cluster = await startCluster({ settings: ["synchronous_commit = off", "wal_writer_delay = 10s"] });
    await underFlood([cluster.url, cluster.url], async (_, traffic) => {
      await cluster.kill();
      await outage(traffic);
      await cluster.start();
    });
  });

  test("with the reply lost after permits were given back", async () => {
    const { url, sql } = await createMigratedDatabase();
    const link = await createLink(url);
    const replica = await startReplica(link.url);
    const { key } = await replica.mint({ limits: total(AMOUNT) });
    const drawn = async () => (await sql`select drawn::int from strathon_auth.limit_counters`)[0].drawn;
    let spent = 0;
    do spent += (await floodWithClients([replica], key, 100)).ok;
    while ((await drawn()) === spent);
    const { letNewOnesPass } = link.holdReplies();
    await eventually(async () => expect(await drawn()).toBe(spent));
    link.cut();
    letNewOnesPass();
    expect(spent + (await flood([replica], [key]).runDry())).toBe(AMOUNT);
  });

  test("with a draw that the synchronous standby never got", async () => {
    const { primary, standby } = await startPair();
    const replica = await startReplica(primary.url);
    const { key } = await replica.mint({ limits: total(5) });
    await standby.stop();
    const sql = connectTo(primary.url);
    const answer = replica.status(key);
    const cancelWait = () => sql`
      select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep' and query like '%draw(%'`;
    await eventually(async () => expect(await cancelWait()).toHaveLength(1));
    expect(await answer).toBe(503);
    await standby.start();
  });

  test("with a replica paused across a window's end", async () => {
    const { url } = await createMigratedDatabase();
    const [paused, other] = await startReplicas(url, 2);
    const { key } = await paused.mint({ limits: [{ amount: 400, per: "second" }] });
    const untilMs = (ms) => sleep((1000 + ms - (Date.now() % 1000)) % 1000);
    const admittedIn = new Map();
    async function spend(replica, cost = 1) {
      const second = Math.floor(Date.now() / 1000);
      const status = await replica.status(key, `?cost=${cost}`);
      // A request that spans a window's end may belong to either.
      if (status === 200 && second === Math.floor(Date.now() / 1000))
        admittedIn.set(second, (admittedIn.get(second) ?? 0) + cost);
    }
    for (let round = 0; round < 4; round++) {
      // It holds permits late in one window, and wakes early in the next, well within their lease.
      await untilMs(750);
      for (const cost of [20, 1]) await spend(paused, cost);
      paused.child.kill("SIGSTOP");
      await untilMs(10);
      await spend(other, 400);
      paused.child.kill("SIGCONT");
      await Promise.all(Array.from({ length: 20 }, () => spend(paused)));
      await sleep(1000);
    }
    expect(Math.max(...admittedIn.values())).toBe(400);
  });
});
