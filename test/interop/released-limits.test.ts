// A replica of 0.2.0 draws its permits in another way than today's code, from the same counters.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { createTenant, total } from "../support/limits.js";
import { eventually } from "../support/process.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { load, startReplica } from "../support/service.js";

const { commit } = RELEASES.find(({ version }) => version === "0.2.0");

test("a replica of 0.2.0 and a new one admit exactly a shared limit between them, through the upgrade", async () => {
  const { url } = await createDatabase();
  const old = await startReplica(url, {}, [], (await buildRelease(commit)).main);
  const tenant = await createTenant(old, total(6000));
  const keys = [];
  for (const amount of [100, 2500, 6000, 6000])
    keys.push({ ...(await tenant.mint(total(amount))), amount, admitted: 0 });
  const [replicas, admittedBy, statuses] = [[old], [0, 0], new Set()];
  let turn = 0;
  const traffic = load(8, async (loop) => {
    const [key, which] = [keys[turn++ % keys.length], loop % replicas.length];
    const status = await replicas[which].status(key.key);
    statuses.add(status);
    if (status === 200) {
      key.admitted++;
      admittedBy[which]++;
    }
    if (status !== 200 || replicas.length === 1) await sleep(100);
  });
  replicas.push(await startReplica(url));
  await eventually(() => expect(admittedBy[0] + admittedBy[1]).toBeGreaterThanOrEqual(6000), 100_000);
  await sleep(1500);
  await traffic.stop();

  expect([admittedBy[0] + admittedBy[1], statuses]).toEqual([6000, new Set([200, 429])]);
  expect(Math.min(...admittedBy)).toBeGreaterThan(500);
  for (const { amount, admitted, used } of keys) {
    expect(admitted).toBeLessThanOrEqual(amount);
    await eventually(async () => expect(await used()).toEqual([admitted]));
  }
}, 900_000);

test("what 0.2.0 counted carries on, and the windows that it moves on from are kept, on their own schedule", async () => {
  const database = await createDatabase();
  const setClock = await stopClock(database, "2028-02-10T12:00:00Z");
  const old = await startReplica(database.url, {}, [], (await buildRelease(commit)).main);
  const monthly = (settings) => [{ amount: 10, per: "month", ...settings }];
  const [early, quiet] = [await createTenant(old, monthly()), await createTenant(old, monthly())];
  const own = await early.mint(monthly());
  for (const { key } of [own, quiet]) await old.status(key, "?cost=6");

  const today = await startReplica(database.url);
  expect([await today.status(own.key, "?cost=5"), await today.status(own.key, "?cost=1")]).toEqual([429, 200]);
  const anchored = await createTenant(today, monthly({ anchor: "2028-01-20T00:00:00Z" }));
  await old.status(anchored.key, "?cost=3");
  // It knows nothing of anchors, and must not erase one.
  await old.rest("PATCH", `/v1/projects/${anchored.slug}`, { limits: monthly({ amount: 20 }) });
  await setClock("2028-03-01T00:00:09Z");
  await sleep(600);
  for (const { key } of [own, anchored]) expect(await old.status(key, "?cost=2")).toBe(200);

  async function periodsOf({ key }, query = "") {
    const { data } = (await today.rest("GET", `/v1/usage/periods${query}`, undefined, key)).json;
    return data.map(({ start, amount, used, closed }) => [start.slice(0, 10), amount, used, closed]);
  }
  await eventually(async () => {
    for (const query of ["", `?key_id=${own.id}`]) {
      expect(await periodsOf(early, query)).toEqual([
        ["2028-03-01", 10, 2, false],
        ["2028-02-01", 10, 7, true],
      ]);
    }
    expect(await periodsOf(quiet)).toEqual([["2028-02-01", 10, 6, true]]);
    expect(await periodsOf(anchored)).toEqual([
      ["2028-02-20", 20, 2, false],
      ["2028-01-20", 20, 3, true],
    ]);
  });
}, 900_000);
