// A replica of 0.2.0 draws its permits in another way than today's code, from the same counters.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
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
