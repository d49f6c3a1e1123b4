// Notices of limits and expiries. Each must come, come once, and be true.
import { copyFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { pruneNotices } from "../../src/store/audit/notices.js";
import { migrate } from "../../src/store/migrate.js";
import { tempDir } from "../support/cleanup.js";
import { connectAsService, createDatabase, holdTransaction, insertBulkKeys } from "../support/database.js";
import { shiftClock, stopClock } from "../support/database-clock.js";
import { createTenant, total } from "../support/limits.js";
import { eventually, ROOT } from "../support/process.js";
import { inHours, startReplica, startService } from "../support/service.js";

const WEEK_HOURS = 168;
let [service] = [];

beforeAll(async () => {
  service = await startService();
  await startReplica(service.url);
});

/** A resource's notices in order, once nothing more is due. */
async function noticesOf({ id }, { sql } = service) {
  const due = () => sql`
    select from strathon_auth.limit_notice_queue union all select from strathon_auth.expiry_notice_backlog
    union all select from strathon_auth.expiry_notice_queue where expires_at < now() + interval '168 hours 1 minute'`;
  await eventually(async () => expect(await due()).toHaveLength(0), 40_000);
  return sql`select * from strathon_auth.audit_events where resource_id = ${id} and actor_id = 'notices' order by occurred_at`;
}

const told = async (resource, on) =>
  (await noticesOf(resource, on)).map(({ action, after_state: { used, amount } }) => `${action} ${used}/${amount}`);

async function call(method, path, body, key) {
  const { status, text, json } = await service.rest(method, path, body, key);
  expect(status, text).toBeLessThan(300);
  return json;
}

const spend = async ({ key }, cost, on = service) => expect(await on.status(key, `?cost=${cost}`)).toBe(200);
const adjust = ({ slug }, body) => call("POST", `/v1/projects/${slug}/limits/total/adjust`, body);

test("a project's limit is near at 80% and then reached, in its own log", async () => {
  const tenant = await createTenant(service, [...total(10), { amount: 10, per: "hour" }]);
  await spend(tenant, 7);
  expect(await told(tenant)).toEqual([]);
  for (const cost of [1, 1, 1]) await adjust(tenant, { add_used: cost });
  expect(await told(tenant)).toEqual(["limit.near 8/10", "limit.reached 10/10"]);
  expect((await call("GET", "/v1/audit/events", undefined, tenant.key)).data[0]).toMatchObject({
    action: "limit.reached",
    project_id: tenant.id,
    actor: { type: "system" },
    resource: { type: "project", id: tenant.id },
    after_state: { per: "total", amount: 10, used: 10, window_start: null, window_end: null },
  });
});

test("a top-up arms the notices again and overtakes none, but a refund or an earlier amount does not arm them", async () => {
  const tenant = await createTenant(service, total(10));
  await spend(tenant, 10);
  await adjust(tenant, { add_used: -10 });
  await adjust(tenant, { add_used: 10 });
  await adjust(tenant, { add_amount: 10 });
  await spend(tenant, 6);
  const expected = ["limit.near 10/10", "limit.reached 10/10", "limit.near 16/20"];
  expect(await told(tenant)).toEqual(expected);
  await adjust(tenant, { add_amount: -10 });
  expect(await told(tenant)).toEqual(expected);
});

test("a lower amount needs no request, even while the counter is locked, and an unused 0 gives nothing", async () => {
  const [tenant, closed] = [await createTenant(service, total(100)), await createTenant(service, total(0))];
  await spend(tenant, 9);
  expect(await service.status(closed.key)).toBe(429);
  const unlock = await holdTransaction(
    service.sql,
    (held) => held`select from strathon_auth.limit_counters where meter_id = ${tenant.id} for update`,
  );
  await call("PATCH", `/v1/projects/${tenant.slug}`, { limits: total(10) });
  await expect
    .poll(() => service.sql`select from strathon_auth.limit_notices where meter_id = ${tenant.id}`)
    .toHaveLength(1);
  await unlock();
  await spend(tenant, 1);
  expect([await told(tenant), await told(closed)]).toEqual([["limit.near 9/10", "limit.reached 10/10"], []]);
});

test("rotated keys get one notice, which names the successor, and a revoked key gets none", async () => {
  const [old, revoked] = [await service.mint({ limits: total(10) }), await service.mint({ limits: total(10) })];
  await spend(old, 8);
  expect(await told(old)).toEqual(["limit.near 8/10"]);
  const successor = await call("POST", `/v1/api_keys/${old.id}/rotate`);
  await spend(old, 2);
  await spend(revoked, 1);
  await call("DELETE", `/v1/api_keys/${revoked.id}`);
  await service.sql`select strathon_auth.add_used(${revoked.id}, 'total', 9)`;
  expect([await told(old), await told(successor), await told(revoked)]).toEqual([
    ["limit.near 8/10"],
    ["limit.reached 10/10"],
    [],
  ]);
});

test("permits count only once they cannot come back, also those of a replica of 0.2.0", async () => {
  const database = await createDatabase();
  const setClock = await stopClock(database, "2028-03-01T12:00:00Z");
  const replica = await startReplica(database.url);
  const sql = await connectAsService(database.url);
  const [returned, lost, oldReturned, oldKept] = await Promise.all(
    [1, 2, 3, 4].map(() => createTenant(replica, total(1000))),
  );
  const spendAndDraw = ({ id }, cost, giveBacks, draws) => sql`
    select strathon_auth.spend_and_draw(array[${id}::uuid], '{total}', array[${cost}::bigint], '{1}', '{1}', '{1000}',
      ${JSON.stringify(giveBacks)}::text::jsonb, ${JSON.stringify(draws)}::text::jsonb)`;
  const draw = ({ id }, need, unused) => {
    const asked = { meterId: id, per: "total", amount: 1000, need, smallest: 1, ahead: 0, unused, resetsAt: null };
    return sql`select strathon_auth.draw(${JSON.stringify([asked])}::text::jsonb)`;
  };
  for (const tenant of [returned, lost])
    await spendAndDraw(tenant, 795, [], [{ counter: 1, amount: 1000, wanted: 10 }]);
  for (const tenant of [oldReturned, oldKept]) await draw(tenant, 1000, 0);
  await expect.poll(() => sql`select from strathon_auth.limit_notice_queue where isfinite(due_at)`).toHaveLength(4);
  await spendAndDraw(returned, 0, [{ counter: 1, windowEnd: null, unused: 6, held: 10 }], []);
  await draw(oldReturned, 0, 300);
  await setClock("2028-03-01T12:00:05Z");
  expect(await Promise.all([returned, lost, oldReturned, oldKept].map((tenant) => told(tenant, database)))).toEqual([
    [],
    ["limit.near 805/1000"],
    [],
    ["limit.near 1000/1000", "limit.reached 1000/1000"],
  ]);
});

test("a window that ends before any replica looks still gets its notices, and the next gets its own", async () => {
  const database = await createDatabase();
  const setClock = await shiftClock(database, "2028-03-01T12:00:00Z");
  const replica = await startReplica(database.url);
  const tenant = await createTenant(replica, [{ amount: 5, per: "day" }]);
  const resume = await holdTransaction(
    database.sql,
    (held) => held`select pg_advisory_xact_lock(x'73747261'::int, hashtext('check_limits'))`,
  );
  await spend(tenant, 5, replica);
  await setClock("2028-03-02T12:00:00Z");
  await eventually(() => spend(tenant, 4, replica));
  await resume();
  const day = (n) => `2028-03-0${n}T00:00:00.000000+00:00`;
  expect(await noticesOf(tenant, database)).toMatchObject([
    { action: "limit.near", after_state: { per: "day", used: 5, window_start: day(1), window_end: day(2) } },
    { action: "limit.reached", after_state: { window_end: day(2) } },
    { action: "limit.near", after_state: { used: 4, window_start: day(2), window_end: day(3) } },
  ]);
});

const age = ({ id }, days) => service.sql`
  update strathon_auth.api_keys set created_at = created_at - ${days}::int * interval '24 hours',
    expires_at = expires_at - ${days}::int * interval '24 hours' where id = ${id}`;
const mintFor = (days) => service.mint({ expires_at: inHours(24 * days) });
const expire = ({ id }, time) => call("PATCH", `/v1/api_keys/${id}`, { expires_at: time });

test("a key is expiring when it has 7 days left, once for each expiry", async () => {
  const key = await mintFor(30);
  await age(key, 25);
  const { expires_at } = await call("GET", `/v1/api_keys/${key.id}`);
  const first = {
    action: "api_key.expiring",
    resource_type: "api_key",
    after_state: { name: "test", key_prefix: key.key_prefix, expires_at },
  };
  expect(await noticesOf(key)).toMatchObject([first]);
  await age(key, 1);
  await noticesOf(key);
  await age(key, -1);
  expect(await noticesOf(key)).toHaveLength(2);

  const [minted, moved] = [await service.mint({ expires_at: inHours(WEEK_HOURS + 4 / 3600) }), key];
  await expire(moved, inHours(WEEK_HOURS + 4 / 3600));
  expect([(await noticesOf(minted)).length, (await noticesOf(moved)).length]).toEqual([1, 3]);
});

test("no notice comes for a key that was given less than 7 days, has more left, or has ended", async () => {
  const keys = await Promise.all([6, 60, 60, 60, 30, 30].map(mintFor));
  const [, far, updated, rotated, revoked, expired] = keys;
  await call("DELETE", `/v1/api_keys/${revoked.id}`);
  for (const key of [far, updated, rotated, revoked]) await age(key, 25);
  await age(expired, 31);
  await expire(updated, inHours(48));
  await call("POST", `/v1/api_keys/${rotated.id}/rotate`);
  for (const key of keys) expect(await noticesOf(key)).toHaveLength(0);
});

test("keys from before the upgrade get their notices, and old notices are forgotten", async () => {
  const database = await createDatabase();
  const { sql, url } = database;
  const directory = tempDir();
  for (const name of readdirSync(join(ROOT, "migrations")).sort().slice(0, 13))
    copyFileSync(join(ROOT, "migrations", name), join(directory, name));
  await migrate(await connectAsService(url), directory);
  await insertBulkKeys(sql, 6000, { createdAt: sql`now() - interval '30 days'` });
  const keys =
    await sql`update strathon_auth.api_keys set expires_at = now() + interval '3 days' where name like '%00' returning id`;
  const replicas = await Promise.all([startReplica(url), startReplica(url)]);
  await noticesOf(keys[0], database);
  const events = await sql`select resource_id from strathon_auth.audit_events where action = 'api_key.expiring'`;
  expect(events.map((event) => event.resource_id).sort()).toEqual(keys.map(({ id }) => id).sort());

  // A replica prunes notices and counters soon after it starts, and could get to these rows first.
  await Promise.all(replicas.map((replica) => replica.stop()));
  const { id } = keys[0];
  await sql`insert into strathon_auth.expiry_notices values (now() - interval '2 days', ${id})`;
  await sql`insert into strathon_auth.limit_counters (meter_id, per) values (${id}, 'total')`;
  await sql`insert into strathon_auth.limit_notices values (now() - interval '2 days', ${id}, 'day', 1, 'limit.near'),
    (now(), ${id}, 'day', 2, 'limit.near'), ('infinity', ${id}, 'total', 3, 'limit.near')`;
  await pruneNotices(sql);
  await sql`delete from strathon_auth.limit_counters`;
  expect(await sql`select from strathon_auth.expiry_notices`).toHaveLength(keys.length);
  expect(await sql`select amount::int from strathon_auth.limit_notices`).toEqual([{ amount: 2 }]);
});

test("looking at a limit reads only its own keys, however many there are", async () => {
  const { url, sql } = await createDatabase();
  await migrate(await connectAsService(url));
  await insertBulkKeys(sql, 3000);
  const [{ read }] = await (await connectAsService(url)).begin(async (tx) => {
    await tx`insert into strathon_auth.limit_notice_queue (meter_id, per) select id, 'day' from strathon_auth.api_keys limit 1`;
    await tx`select strathon_auth.check_limits(50)`;
    return tx`
      select sum(pg_stat_get_xact_tuples_returned(oid))::int as read from pg_class
      where relname like 'api\\_keys%' and relnamespace = 'strathon_auth'::regnamespace`;
  });
  expect(read).toSatisfy((rows) => rows > 0 && rows < 100);
});
