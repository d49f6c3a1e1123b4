// What limits promise to each of many tenants, beside never overshooting.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { pruneCounters } from "../../src/store/limits/prune.js";
import { startCluster } from "../support/cluster.js";
import { connectAsService, createDatabase, holdTransaction } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import {
  createTenant,
  pauseHoldingPermits,
  receiverOn,
  total,
  verifyAlone,
  verifyTogether,
} from "../support/limits.js";
import { eventually } from "../support/process.js";
import { startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const startFar = async (url, roundTripMs) => startReplica((await createLink(url, { roundTripMs })).url);
const count = (outcomes, wanted) => outcomes.filter((outcome) => outcome === wanted).length;

describe("with Postgres far away", () => {
  let service = null;
  beforeAll(async () => {
    service = await startService();
  });

  test("a request that its key's limit refuses takes nothing from the project", async () => {
    const [one, other] = await Promise.all([20, 20].map((ms) => startFar(service.url, ms)));
    for (let round = 0; round < 8; round++) {
      const tenant = await createTenant(service, total(2000));
      const spent = await tenant.mint(total(1000));
      await service.status(spent.key, "?cost=1000");
      await other.status(tenant.key, "?cost=0");
      const first = one.status(spent.key, "?cost=1000");
      await sleep(8 * round);
      const [second] = await verifyTogether(other, Array(2).fill({ key: tenant.key, cost: 100 }));
      expect([await first, second.status, await tenant.used()]).toEqual([429, 200, [1200]]);
    }
  });

  test("a tenant over its rate causes no 503, and a calm one beside it pays for what it got", async () => {
    const busy = await createTenant(service, [{ amount: 50, per: "second" }]);
    const keys = [];
    for (let n = 0; n < 20; n++) keys.push((await busy.mint([{ amount: 5, per: "second" }])).key);
    const calm = await createTenant(service, total(100_000));
    const receivers = (await Promise.all([150, 150].map((ms) => startFar(service.url, ms)))).map(receiverOn);
    for (const verify of receivers) await eventually(async () => expect(await verify(calm.key, 0)).toBe("ok"));

    const sent = { busy: [], calm: [] };
    for (let n = 0; n < 500; n++) {
      sent.busy.push(receivers[n % 2](keys[(n >> 1) % keys.length]));
      if (n % 3 === 0) sent.calm.push(receivers[n % 2](calm.key));
      await sleep(8);
    }
    expect(new Set(await Promise.all(sent.busy))).toEqual(new Set(["ok", "resource_exhausted"]));
    expect(new Set(await Promise.all(sent.calm))).toEqual(new Set(["ok"]));
    await eventually(async () => expect(await calm.used()).toEqual([sent.calm.length]));
  });

  test("a request that was answered 503 before Postgres accepted it is refunded", async () => {
    const link = await createLink(service.url);
    const replica = await startReplica(link.url);
    await eventually(async () => {
      const [first, second] = [await createTenant(service, total(10)), await createTenant(service, total(10))];
      for (const { key } of [first, second]) await replica.status(key, "?cost=0");
      // The second request waits for the first one's call, and runs out of time during its own.
      let hold = link.holdReplies();
      const answers = [replica.status(first.key), sleep(50).then(() => replica.status(second.key))];
      await sleep(700);
      hold.release();
      hold = link.holdReplies();
      const statuses = await Promise.all(answers);
      const charged = await second.used();
      hold.release();
      expect([statuses, charged]).toEqual([[200, 503], [1]]);
      await eventually(async () => expect(await second.used()).toEqual([0]), 3000);
    }, 40_000);
  });
});

describe("with permits held by another replica", () => {
  let [database, service, others] = [];
  beforeAll(async () => {
    database = await createDatabase();
    await stopClock(database, "2028-02-10T12:00:00Z");
    [service, ...others] = await Promise.all([1, 2, 3].map(() => startReplica(database.url)));
  });

  test("a request in a batch is told to retry, and one that came alone waits for them", async () => {
    const [tenant, neighbour] = [await createTenant(service, total(10_000)), await createTenant(service, total(9))];
    const rest = { key: tenant.key, cost: 10_000 - (await pauseHoldingPermits(others[0], tenant)) };
    const tooMuch = { key: tenant.key, cost: 10_000 };
    expect(await verifyTogether(service, [rest, tooMuch, { key: neighbour.key }])).toMatchObject([
      { status: 429, retryAfter: 1, message: "project limit exceeded: 10000 in total" },
      { status: 429, retryAfter: undefined },
      { status: 200 },
    ]);
    expect(await verifyAlone(service, rest)).toMatchObject({ status: 429, retryAfter: 1 });

    const waiting = verifyAlone(service, rest);
    await sleep(100);
    others[0].child.kill("SIGCONT");
    expect(await waiting).toMatchObject({ status: 200 });
    const [spent] = await verifyTogether(service, [{ key: tenant.key }, { key: neighbour.key }]);
    expect(spent).toMatchObject({ status: 429, retryAfter: undefined });
  });

  test("a limit per second refuses nobody at 90%, whatever the replicas hold", async () => {
    const tenant = await createTenant(service, [{ amount: 2000, per: "second" }]);
    const statuses = [];
    for (let n = 0; n < 18; n++) {
      // The others draw ahead for traffic that then stops.
      const replica = n < 6 ? others[n % 2] : service;
      for (const { status } of await verifyTogether(replica, Array(100).fill({ key: tenant.key })))
        statuses.push(status);
    }
    expect(count(statuses, 200)).toBe(1800);
  });

  test("a replica's own permits never stand in the way", async () => {
    const tenant = await createTenant(service, total(10_000));
    for (const size of [100, 1]) await verifyTogether(service, Array(size).fill({ key: tenant.key }));
    const results = await verifyTogether(
      service,
      [9898, 1, 1].map((cost) => ({ key: tenant.key, cost })),
    );
    expect(results.map(({ status, retryAfter }) => [status, retryAfter]).sort()).toEqual([
      [200, undefined],
      [200, undefined],
      [429, undefined],
    ]);
  });

  test("what a batch has spent is given back when the batch fails as a whole", async () => {
    const [busy, stuck] = [await createTenant(service, total(100_000)), await createTenant(service, total(5))];
    await service.status(stuck.key);
    const unlock = await holdTransaction(
      database.sql,
      (held) => held`select from strathon_auth.limit_counters where meter_id = ${stuck.id} for update`,
    );
    for (const size of [200, 1]) await verifyTogether(service, Array(size).fill({ key: busy.key }));
    const failed = await verifyTogether(service, [{ key: busy.key, cost: 7 }, { key: stuck.key }]);
    await unlock();
    expect(failed).toEqual([{ status: 503 }, { status: 503 }]);
    await eventually(async () => expect([await busy.used(), await stuck.used()]).toEqual([[201], [1]]));
  });
});

test("a batch that fails because Postgres has stopped is refunded when Postgres is back", async () => {
  const cluster = await startCluster();
  const service = await startReplica(cluster.url);
  await eventually(async () => {
    const [busy, quiet] = [await createTenant(service, total(100_000)), await createTenant(service, total(5))];
    await service.status(quiet.key);
    for (const size of [200, 1]) await verifyTogether(service, Array(size).fill({ key: busy.key }));
    await cluster.stop();
    const failed = await verifyTogether(service, [{ key: busy.key, cost: 7 }, { key: quiet.key }]);
    await sleep(700);
    await cluster.start();
    expect(failed).toEqual([{ status: 503 }, { status: 503 }]);
    await eventually(async () => expect([await busy.used(), await quiet.used()]).toEqual([[201], [1]]));
  }, 60_000);
});

test("counters are pruned once nothing can use them", async () => {
  const service = await startService();
  const { sql } = service;
  const [live, deleted] = [await createTenant(service, total(99)), await createTenant(service, total(99))];
  const keys = { ofDeleted: await deleted.mint(total(9)), windowEnded: await live.mint([{ amount: 9, per: "hour" }]) };
  for (const name of ["live", "expired", "justRevoked", "longRevoked", "succeeded"])
    keys[name] = await live.mint(total(9));
  for (const { key } of Object.values(keys)) expect(await service.status(key)).toBe(200);
  await Promise.all([
    service.rest("POST", `/v1/api_keys/${keys.succeeded.id}/rotate`, {}, live.key),
    service.rest("DELETE", `/v1/api_keys/${keys.justRevoked.id}`, undefined, live.key),
    service.rest("DELETE", `/v1/projects/${deleted.slug}`),
  ]);
  await service.stop();
  const longAgo = sql`now() - interval '91 days'`;
  await sql`update strathon_auth.projects set deleted_at = now() - interval '2 minutes' where id = ${deleted.id}`;
  await sql`update strathon_auth.api_keys set expires_at = ${longAgo} where id = ${keys.expired.id}`;
  await sql`update strathon_auth.api_keys set revoked_at = ${longAgo} where id in (${keys.longRevoked.id}, ${keys.succeeded.id})`;
  await sql`update strathon_auth.limit_counters set resets_at = ${longAgo} where per = 'hour'`;
  // These belong to nobody, and are more than one step looks at.
  await sql`
    insert into strathon_auth.limit_counters (meter_id, per, resets_at)
    select gen_random_uuid(), 'total', 'infinity' from generate_series(1, 2500)`;

  expect(await pruneCounters(await connectAsService(service.url), 90)).toBeDefined();
  await startReplica(service.url);
  const kept = [live, keys.live, keys.expired, keys.justRevoked, keys.succeeded].map(({ id }) => id).sort();
  await eventually(async () =>
    expect((await sql`select meter_id from strathon_auth.limit_counters`).map((row) => row.meter_id).sort()).toEqual(
      kept,
    ),
  );
});
