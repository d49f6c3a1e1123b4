// Seeded traffic of many tenants through three replicas, at 0, 20 and 150 ms from Postgres, checked against its own record.
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { createTenant, total, verifyAlone, verifyTogether } from "../support/limits.js";
import { eventually } from "../support/process.js";
import { startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const LEASE_MS = 500;
const TENANTS = 8;
const KEYS = 3;

const plan = fc.record({
  total: fc.integer({ min: 300, max: 6000 }),
  second: fc.constantFrom(undefined, 150, 400),
  keys: fc.array(fc.constantFrom(undefined, 40, 500, 3000), { minLength: KEYS, maxLength: KEYS }),
});
const request = fc.record({
  tenant: fc.nat(TENANTS - 1),
  key: fc.nat(KEYS - 1),
  cost: fc.constantFrom(0, 1, 1, 1, 1, 2, 3, 5, 8, 60, 250),
});
const call = fc.record({
  replica: fc.nat(2),
  pauseMs: fc.nat(12),
  requests: fc.oneof(fc.tuple(request), fc.array(request, { minLength: 2, maxLength: 12 })),
});

/** Each key with all the limits that it is under. A limit lists the requests that it accepted. */
async function createKeys(service, { total: amount, second, keys }) {
  const limits = [...total(amount), ...(second ? [{ amount: second, per: "second" }] : [])];
  const tenant = await createTenant(service, limits);
  const shared = limits.map((limit) => ({ ...limit, prefix: "project ", owner: tenant, accepted: [] }));
  const made = [];
  for (const own of keys) {
    const owner = await tenant.mint(own ? total(own) : null);
    made.push({
      key: owner.key,
      limits: own ? [{ ...total(own)[0], prefix: "", owner, accepted: [] }, ...shared] : shared,
    });
  }
  return made;
}

const costOf = (requests) => requests.reduce((sum, { cost }) => sum + cost, 0);
const secondOf = (time) => Math.floor(time / 1000);
const messageOf = ({ prefix, amount, per }) =>
  `${prefix}limit exceeded: ${amount} ${per === "total" ? "in total" : "per second"}`;

/** The least that the limit can have had left when it refused, going by the accepted requests alone. */
function leastLeft({ amount, per, accepted }, refused) {
  const earlier = accepted.filter(({ sentAt }) => sentAt <= refused.answeredAt);
  if (per === "total") return amount - costOf(earlier);
  let most = 0;
  for (let second = secondOf(refused.sentAt - LEASE_MS); second <= secondOf(refused.answeredAt); second++) {
    const mayCount = ({ sentAt, answeredAt }) => secondOf(sentAt) <= second && second <= secondOf(answeredAt);
    most = Math.max(most, costOf(earlier.filter(mayCount)));
  }
  return amount - most;
}

test("nothing overshoots, every refusal is true, and `used` settles at the accepted cost", async () => {
  const service = await startService();
  const far = await Promise.all([20, 150].map((roundTripMs) => createLink(service.url, { roundTripMs })));
  const replicas = [service, ...(await Promise.all(far.map(({ url }) => startReplica(url))))];
  const tenants = [];
  for (const each of fc.sample(plan, { seed: 20261221, numRuns: TENANTS }))
    tenants.push(await createKeys(service, each));
  for (const replica of replicas)
    await eventually(async () => expect(await replica.status(tenants[0][0].key, "?cost=0")).toBe(200));

  async function send({ replica, requests }) {
    const asked = requests.map(({ tenant, key, cost }) => ({ ...tenants[tenant][key], cost, sentAt: Date.now() }));
    const questions = asked.map(({ key, cost }) => ({ key, cost }));
    const answers =
      asked.length === 1
        ? [await verifyAlone(replicas[replica], questions[0])]
        : await verifyTogether(replicas[replica], questions);
    return asked.map((each, n) => ({ ...each, ...answers[n], answeredAt: Date.now() }));
  }
  const calls = [];
  for (const each of fc.sample(call, { seed: 20261222, numRuns: 700 })) {
    calls.push(send(each));
    await sleep(each.pauseMs);
  }
  const results = (await Promise.all(calls)).flat();
  expect(new Set(results.map(({ status }) => status))).toEqual(new Set([200, 429]));
  for (const result of results) {
    if (result.status === 200) for (const { accepted } of result.limits) accepted.push(result);
  }

  const reasons = new Set();
  for (const refused of results.filter(({ status }) => status === 429)) {
    const limit = refused.limits.find((each) => messageOf(each) === refused.message);
    // A refusal that asks for a retry may be for permits held elsewhere, which are at most a sixteenth.
    const held = refused.retryAfter === 1 ? limit.amount / 16 : 0;
    expect(leastLeft(limit, refused) - held, refused.message).toBeLessThan(refused.cost);
    reasons.add(limit.prefix + limit.per);
  }
  expect(reasons).toEqual(new Set(["total", "project total", "project second"]));

  for (const { amount, per, owner, accepted } of new Set(tenants.flat().flatMap(({ limits }) => limits))) {
    if (per === "total") {
      expect(costOf(accepted)).toBeLessThanOrEqual(amount);
      await eventually(async () => expect((await owner.used())[0]).toBe(costOf(accepted)));
      continue;
    }
    for (const second of new Set(accepted.map(({ sentAt }) => secondOf(sentAt)))) {
      const within = accepted.filter(({ sentAt, answeredAt }) =>
        [sentAt, answeredAt].every((at) => secondOf(at) === second),
      );
      expect(costOf(within)).toBeLessThanOrEqual(amount);
    }
  }
});
