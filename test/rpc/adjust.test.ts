// Top-ups, refunds and late charges.
import { beforeAll, describe, expect, test } from "vitest";
import { createDatabase, dump } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { createTenant, total } from "../support/limits.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, startReplica } from "../support/service.js";

const MAX = Number.MAX_SAFE_INTEGER;

let [service, other, sql] = [];
beforeAll(async () => {
  const database = await createDatabase();
  sql = database.sql;
  await stopClock(database, "2028-02-10T12:00:00Z");
  [service, other] = await Promise.all([1, 2].map(() => startReplica(database.url)));
  await service.fillPool();
});

const OWNERS = {
  async project(limits) {
    const { id, key, slug } = await createTenant(service, limits);
    return { id, key, path: `/v1/projects/${slug}` };
  },
  async api_key(limits) {
    const { id, key } = await service.mint({ limits });
    return { id, key, path: `/v1/api_keys/${id}` };
  },
};

function adjust({ path }, per, body, { replica = service, key, once } = {}) {
  return replica.rest(
    "POST",
    `${path}/limits/${per}/adjust`,
    body,
    key,
    once === undefined ? {} : { "idempotency-key": once },
  );
}

const usesOf = async ({ path }) => (await service.rest("GET", path)).json.limits_used;

describe.each(Object.keys(OWNERS))("on a %s", (kind) => {
  const create = OWNERS[kind];

  test("adjustments that arrive together all count, and each is audited", async () => {
    const owner = await create([...total(1000), { amount: 50, per: "month", time_zone: "Europe/Berlin" }]);
    const answers = await Promise.all([
      adjust(owner, "total", { add_amount: 500 }),
      adjust(owner, "total", { add_amount: 300 }, { replica: other }),
      adjust(owner, "total", { add_used: 40 }),
      adjust(owner, "total", { add_used: "2" }, { replica: other }),
      adjust(owner, "month", { add_amount: -10 }),
    ]);
    const month = { amount: 40, per: "month", used: 0, resets_at: "2028-02-29T23:00:00.000000+00:00" };
    expect([answers.map(({ status }) => status), answers[4].json]).toEqual([Array(5).fill(200), month]);
    expect(await usesOf(owner)).toEqual([{ amount: 1800, per: "total", used: 42, resets_at: null }, month]);
    const { data } = (await service.rest("GET", `/v1/audit/events?filter=resource_id+eq+"${owner.id}"`)).json;
    const changes = data
      .filter(({ action }) => action === `${kind}.adjust`)
      .map(({ before_state: was, after_state: is }) => is.amount - was.amount + is.used - was.used);
    expect(changes.sort((a, b) => a - b)).toEqual([-10, 2, 40, 300, 500]);
  });

  test("each holds on every replica once it has returned", async () => {
    const owner = await create(total(10));
    const seen = [await other.status(owner.key, "?cost=10"), await other.status(owner.key)];
    for (const body of [{ add_amount: 1 }, { add_used: -5 }, { add_used: 100 }, { add_used: -107 }]) {
      expect((await adjust(owner, "total", body)).status).toBe(200);
      seen.push(await other.status(owner.key));
    }
    expect([seen, await usesOf(owner)]).toMatchObject([[200, 429, 200, 200, 429, 200], [{ amount: 11, used: 1 }]]);
  });

  test("a repeat changes nothing and gets the first answer, and another request is a conflict", async () => {
    const owner = await create([{ amount: 100, per: "day" }]);
    const once = `invoice of ${owner.id}`;
    expect((await adjust(owner, "day", { add_used: -1 }, { once })).status).toBe(400);
    const together = await Promise.all(
      [service, other].map((replica) => adjust(owner, "day", { add_used: 5 }, { replica, once })),
    );
    await service.status(owner.key);
    const [later, ...conflicts] = await Promise.all([
      adjust(owner, "day", { add_used: 5 }, { once }),
      adjust(owner, "day", { add_used: 6 }, { once }),
      adjust(owner, "day", { add_amount: 5 }, { once }),
      service.rest("POST", "/v1/api_keys", { name: "n" }, DEV_KEY, { "idempotency-key": once }),
    ]);
    const first = { amount: 100, per: "day", used: 5, resets_at: "2028-02-11T00:00:00.000000+00:00" };
    expect([...together, later].map(({ json }) => json)).toEqual([first, first, first]);
    const conflict = { status: 409, json: { detail: "Idempotency-Key: already used for another request" } };
    expect([conflicts, await usesOf(owner)]).toMatchObject([[conflict, conflict, conflict], [{ used: 6 }]]);
  });

  test("bad input is refused by name, and changes nothing", async () => {
    const owner = await create(total(10));
    await service.status(owner.key, "?cost=3");
    const rows = async () => (await dump(sql)).split("\n").filter((row) => row.includes(owner.id) && /total/.test(row));
    const before = await rows();
    const cases = [
      ["total", { add_amount: -11 }, 400, "add_amount: would take the amount below 0, since it is 10"],
      ["total", { add_used: -4 }, 400, "add_used: would take what is used below 0, since it is 3"],
      ["total", { add_amount: MAX - 9 }, 400, "add_amount: would take the amount above"],
      ["total", { add_used: MAX - 2 }, 400, "add_used: would take what is used above"],
      ["total", { add_used: 1.5 }, 400, "add_used: must be a whole number"],
      ["total", { add_amount: MAX + 1 }, 400, "add_amount: must be a whole number"],
      ["total", { add_amount: 1, add_used: 1 }, 400, "add_amount: set either this or add_used"],
      ["total", {}, 400, "add_amount: set either this or add_used"],
      ["total", { amount: 1 }, 400, '"amount": unknown field'],
      ["fortnight", { add_used: 1 }, 400, 'per: "fortnight" is not one of'],
      ["month", { add_used: 1 }, 404, "limit per month not found"],
    ];
    for (const [per, body, status, start] of cases) {
      const refused = await adjust(owner, per, body);
      expect([refused.status, refused.json.detail.slice(0, start.length)]).toEqual([status, start]);
    }
    expect(await rows()).toEqual(before);
  });
});

test("a top-up or a refund hands out the key's scopes, and a rotated key takes no adjustment", async () => {
  const { key } = await service.mint({ scopes: ["api_keys:write"] });
  const strong = await service.mint({ scopes: ["a:b"], limits: total(10) });
  const owner = { path: `/v1/api_keys/${strong.id}` };
  await service.status(strong.key, "?cost=5");
  const bodies = [{ add_amount: 1 }, { add_used: -1 }, { add_amount: -1 }, { add_used: 1 }];
  const answers = await Promise.all(bodies.map((body) => adjust(owner, "total", body, { key })));
  expect(answers.map(({ status }) => status)).toEqual([403, 403, 200, 200]);
  await service.rest("POST", `${owner.path}/rotate`);
  expect((await adjust(owner, "total", { add_used: 1 })).status).toBe(404);
});

test("narrowing a successor is no way to refill the stronger key that it succeeds", async () => {
  const { key } = await service.mint({ scopes: ["api_keys:write"] });
  const daily = (settings) => [{ amount: 10, per: "day", ...settings }];
  const strong = await service.mint({ scopes: ["a:b"], limits: daily() });
  await service.status(strong.key, "?cost=10");
  const path = `/v1/api_keys/${(await service.rest("POST", `/v1/api_keys/${strong.id}/rotate`)).json.id}`;
  expect((await service.rest("PATCH", path, { scopes: ["traces:write"] }, key)).status).toBe(200);
  const attempts = async () => [
    (await adjust({ path }, "day", { add_used: -1 }, { key })).status,
    (await service.rest("PATCH", path, { limits: daily({ time_zone: "Asia/Tokyo" }) }, key)).status,
  ];
  expect(await attempts()).toEqual([403, 403]);
  await service.rest("DELETE", `/v1/api_keys/${strong.id}`);
  expect(await attempts()).toEqual([200, 200]);
});

test("every protocol adjusts", async () => {
  async function adjustOver(protocol) {
    const { slug, used } = await createTenant(service, total(10));
    const call = (change) =>
      rpcClient(protocol, service.origin)("AdjustProjectLimit", { slug, per: "total", ...change }, DEV_KEY);
    const codes = [];
    for (const addUsed of [7, -3, String(2 ** 53)]) codes.push((await call({ addUsed })).code);
    expect([codes, await used()]).toEqual([["ok", "ok", "invalid_argument"], [4]]);
  }
  await Promise.all(PROTOCOLS.map(adjustOver));
});
