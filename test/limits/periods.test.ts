// A period is the record of one window. Together, a limit's periods hold all that was accepted under it.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { pruneCounters } from "../../src/store/limits/prune.js";
import { bulkKey, connectAsService, createDatabase, holdTransaction, insertBulkKeys } from "../support/database.js";
import { shiftClock, stopClock } from "../support/database-clock.js";
import { createTenant, pauseHoldingPermits, verifyTogether } from "../support/limits.js";
import { metric } from "../support/metrics.js";
import { eventually } from "../support/process.js";
import { load, startReplica } from "../support/service.js";

const daily = (amount) => [{ amount, per: "day" }];
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const summary = (periods) =>
  periods.map(({ start, amount, used, closed }) => [start.slice(0, 10), amount, used, closed]);

async function startAt(clock, time, replicas = 1, env = {}) {
  const database = await createDatabase();
  const setClock = await clock(database, time);
  const all = await Promise.all(Array.from({ length: replicas }, () => startReplica(database.url, env)));
  return { ...database, setClock, replicas: all, service: all[0] };
}

test("under load, the periods add up to the accepted cost, and exceed it by little if a replica is killed", async () => {
  const AMOUNT = 100_000;
  const { replicas, service, setClock } = await startAt(shiftClock, "2028-03-01T12:00:00Z", 4);
  const victim = replicas.pop();
  const [whole, harmed] = [await createTenant(service, daily(AMOUNT)), await createTenant(service, daily(AMOUNT))];
  const own = await whole.mint(daily(AMOUNT));
  function send(key, to) {
    let turn = 0;
    return load(4, async () => {
      const cost = 1 + (++turn % 3);
      const status = await to[turn % to.length].status(key, `?cost=${cost}`).catch(() => "gone");
      await sleep(8);
      return status === 200 ? cost : 0;
    });
  }
  const traffic = [send(own.key, replicas), send(harmed.key, [victim, service])];
  // The first day gets its period only if something is spent before the clock moves to its last moment.
  await eventually(() => expect(traffic[0].results.some(({ value }) => value > 0)).toBe(true));
  const closedEarlier = [];
  for (let day = 1; day <= 6; day++) {
    await setClock(`2028-03-0${day}T23:59:59.5Z`);
    await sleep(2000);
    if (day === 3) await victim.stop("SIGKILL");
    closedEarlier.push(...(await whole.periods()).filter(({ closed }) => closed));
  }
  const [accepted, acceptedWithKill] = await Promise.all(
    traffic.map(async ({ stop }) => sum((await stop()).map(({ value }) => value))),
  );

  await eventually(async () => {
    for (const periods of [await whole.periods(), await whole.periods(`?key_id=${own.id}`)]) {
      expect(periods.map(({ closed }) => closed)).toEqual([false, ...Array(6).fill(true)]);
      expect(sum(periods.map(({ used }) => used))).toBe(accepted);
    }
  });
  expect(closedEarlier.length).toBeGreaterThan(0);
  expect(await whole.periods()).toEqual(expect.arrayContaining(closedEarlier));
  const excess = sum((await harmed.periods()).map(({ used }) => used)) - acceptedWithKill;
  // Its permits, and the four requests that it may not have answered.
  expect([excess >= 0, excess <= AMOUNT / 16 + 4 * 3]).toEqual([true, true]);
});

test("permits that come back late go to their own period, unless it has closed", async () => {
  const { replicas, service, setClock } = await startAt(stopClock, "2028-03-01T12:00:00Z", 3);
  const [inTime, tooLate] = [await createTenant(service, daily(10_000)), await createTenant(service, daily(10_000))];
  const spent = [await pauseHoldingPermits(replicas[1], inTime), await pauseHoldingPermits(replicas[2], tooLate)];
  await setClock("2028-03-02T00:00:01Z");
  await service.status(inTime.key, "?cost=5");
  await replicas[1].stop();
  await setClock("2028-03-02T00:00:09Z");
  await eventually(async () => expect((await tooLate.periods())[0].closed).toBe(true));
  const closed = await tooLate.periods();
  await replicas[2].stop();
  expect([await tooLate.periods(), closed[0].used > spent[1]]).toEqual([closed, true]);
  expect(summary(await inTime.periods())).toEqual([
    ["2028-03-02", 10_000, 5, false],
    ["2028-03-01", 10_000, spent[0], true],
  ]);
});

test("a period closes with no further request, and keeps the last amount that was in force", async () => {
  const { service, setClock, sql } = await startAt(stopClock, "2028-03-01T12:00:00Z");
  const tenants = {};
  for (const name of ["raised", "raisedLater", "removed", "deleted", "locked", "idle"]) {
    tenants[name] = await createTenant(service, daily(10));
    await service.status(tenants[name].key, `?cost=${name === "idle" ? 0 : 7}`);
  }
  const change = ({ slug }, limits) => service.rest("PATCH", `/v1/projects/${slug}`, { limits });
  await Promise.all([
    change(tenants.raised, daily(20)),
    change(tenants.removed, daily(15)).then(() => change(tenants.removed, null)),
    service.rest("DELETE", `/v1/projects/${tenants.deleted.slug}`),
  ]);
  await setClock("2028-03-02T00:00:01Z");
  await change(tenants.raisedLater, daily(20));
  const unlock = await holdTransaction(
    sql,
    (held) => held`select from strathon_auth.limit_counters where meter_id = ${tenants.locked.id} for update`,
  );
  await setClock("2028-03-02T00:00:09Z");

  const expectPeriod = (name, amount, closed) =>
    eventually(async () => expect(summary(await tenants[name].periods())).toEqual([["2028-03-01", amount, 7, closed]]));
  for (const [name, amount] of Object.entries({ raised: 20, raisedLater: 10, removed: 15, deleted: 10 })) {
    await expectPeriod(name, amount, true);
  }
  await expectPeriod("locked", 10, false);
  await unlock();
  await expectPeriod("locked", 10, true);
  expect(await tenants.idle.periods()).toEqual([]);
});

test("a key and its successors share their periods, under the newest one's amount", async () => {
  const { service } = await startAt(stopClock, "2028-03-01T12:00:00Z");
  const tenant = await createTenant(service, null);
  const first = await tenant.mint(daily(10));
  const manage = async (...call) => (await service.rest(...call, tenant.key)).json;
  const second = await manage("POST", `/v1/api_keys/${first.id}/rotate`, {});
  for (const { key } of [first, second]) await service.status(key, "?cost=2");
  await manage("POST", `/v1/api_keys/${second.id}/limits/day/adjust`, { add_amount: 5 });
  // A revoked key's amount does not come back when its successor drops the limit.
  await manage("DELETE", `/v1/api_keys/${first.id}`, undefined);
  await manage("PATCH", `/v1/api_keys/${second.id}`, { limits: [{ amount: 1, per: "week" }] });
  for (const { id } of [first, second]) {
    expect(await tenant.periods(`?key_id=${id}`)).toMatchObject([{ key_id: first.id, amount: 15, used: 4 }]);
  }
});

test("a period outlives its counter, and is kept for STRATHON_AUTH_PERIOD_DAYS", async () => {
  const { service, sql, url } = await startAt(stopClock, new Date().toISOString());
  const tenant = await createTenant(service, [{ amount: 10, per: "month", anchor: "2020-01-01T00:00:00Z" }]);
  await service.status(tenant.key, "?cost=7");
  await service.rest("DELETE", `/v1/projects/${tenant.slug}`);
  await sql`update strathon_auth.projects set deleted_at = now() - interval '1 hour' where id = ${tenant.id}`;
  await pruneCounters(await connectAsService(url), 90);
  expect(await sql`select from strathon_auth.limit_counters`).toHaveLength(0);
  // A late refund would make the counter anew.
  await sql`select strathon_auth.current_counter(${tenant.id}, 'month')`;

  await sql`
    insert into strathon_auth.limit_periods (project_id, meter_id, per, starts_at, ends_at, amount, used, closed)
    select ${tenant.id}, ${tenant.id}, 'day', ends_at - interval '1 day', ends_at, 100, days, true
    from unnest('{49,51}'::int[]) days, lateral (select now() - days * interval '1 day' as ends_at) ended`;
  await startReplica(url, { STRATHON_AUTH_PERIOD_DAYS: "50" });
  await eventually(async () => expect((await tenant.periods()).map(({ used }) => used)).toEqual([7, 49]));
});

test("a burst of requests that each start a period is decided in several calls", async () => {
  const { service, sql } = await startAt(stopClock, "2028-03-01T12:00:00Z", 1, { STRATHON_AUTH_METRICS_PORT: "0" });
  await insertBulkKeys(sql, 600);
  const limits = JSON.stringify([...daily(5), { amount: 5, per: "month" }]);
  await sql`update strathon_auth.api_keys set limits = ${limits}::text::jsonb where name like 'bulk %'`;
  const requests = Array.from({ length: 600 }, (_, n) => ({ key: bulkKey(n + 1) }));
  await verifyTogether(service, requests);
  const [calls, small] = await Promise.all(
    ["count", 'bucket{le="1000"}'].map((name) => metric(service, `draw_batch_size_${name}`)),
  );
  expect([calls > 1, small]).toEqual([true, calls]);
});
