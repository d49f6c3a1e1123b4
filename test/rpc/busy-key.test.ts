// Nothing that a key does can delay its own end, and none of its writes commits after that end.
import { randomUUID } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { blocked, holdAuditLog, holdTransaction, writesBlocked } from "../support/database.js";
import { eventually } from "../support/process.js";
import { DEV_KEY, load, startReplica, startService } from "../support/service.js";
import { streamsOf } from "../support/streams.js";
import { createLink } from "../support/tcp-proxy.js";

/** Its host is not listed, so its streams start paused and post nothing. */
const HOOK = "http://127.0.0.1/unlisted";
const LIMITS = [{ amount: 5, per: "total" }];

let service = null;
let other = null;

beforeAll(async () => {
  service = await startService();
  other = await startReplica(service.url);
  await Promise.all([service.fillPool(), other.fillPool()]);
});

/** A customer with a key that will be busy, a second key, and two streams. */
async function newCustomer() {
  const { id: projectId, slug, api_key: secondKey } = await service.project();
  const { id, key } = await service.mint({ scopes: ["*"], limits: LIMITS }, secondKey);
  const streams = [await streamsOf(service, key).create(HOOK), await streamsOf(service, key).create(HOOK)];
  return { projectId, slug, id, key, secondKey, streams };
}

/** Each gives the arguments of `rest` for the customer's write number `n`. */
const WRITES = {
  "creates keys": ({ key }) => ["POST", "/v1/api_keys", { name: "n" }, key],
  "renames itself": ({ id, key }) => ["PATCH", `/v1/api_keys/${id}`, { name: randomUUID() }, key],
  "tops itself up": ({ id, key }) => ["POST", `/v1/api_keys/${id}/limits/total/adjust`, { add_amount: 1 }, key],
  "creates streams": ({ key }) => ["POST", "/v1/audit/streams", { name: "n", url: HOOK }, key],
  "pauses streams": ({ streams, key }, n) => [
    "PATCH",
    `/v1/audit/streams/${streams[n % 2].id}`,
    { enabled: false },
    key,
  ],
  "deletes streams": ({ streams, key }, n) => ["DELETE", `/v1/audit/streams/${streams[n % 2].id}`, undefined, key],
};

const asOperator = ({ slug }) => [DEV_KEY, { "strathon-project": slug }];
const revocation = ({ id }) => ["DELETE", `/v1/api_keys/${id}`, undefined];

/** Each has the arguments of `rest` for the call, its status, and the status that the key gets afterwards. */
const ENDINGS = {
  revoked: [(c) => [...revocation(c), ...asOperator(c)], 204, 401],
  disabled: [(c) => ["PATCH", `/v1/api_keys/${c.id}`, { disabled: true }, ...asOperator(c)], 200, 401],
  rotated: [(c) => ["POST", `/v1/api_keys/${c.id}/rotate`, { grace_period_hours: 0 }, ...asOperator(c)], 201, 401],
  "suspended with its project": [(c) => ["PATCH", `/v1/projects/${c.slug}`, { suspended: true }], 200, 403],
  "deleted with its project": [(c) => ["DELETE", `/v1/projects/${c.slug}`], 204, 401],
  "revoked by its project's second key": [(c) => [...revocation(c), c.secondKey], 204, 401],
  "revoked by itself": [(c) => [...revocation(c), c.key, { "strathon-project": c.slug }], 204, 401],
};

describe("a write that is under way goes first, and one that comes later is refused", () => {
  test.each([
    ["creates keys", "revoked"],
    ["renames itself", "disabled"],
    ["tops itself up", "revoked"],
    ["creates streams", "revoked"],
    ["creates streams", "suspended with its project"],
    ["creates streams", "deleted with its project"],
    ["deletes streams", "disabled"],
    ["deletes streams", "rotated"],
    ["deletes streams", "suspended with its project"],
  ])("a key that %s is %s", async (write, ending) => {
    const [customer, [end, status, refusal]] = [await newCustomer(), ENDINGS[ending]];
    const commit = await holdAuditLog(service.sql);
    const calls = [];
    await writesBlocked(service.sql, calls.push(service.rest(...WRITES[write](customer, 0))));
    await writesBlocked(service.sql, calls.push(service.rest(...end(customer))));
    await writesBlocked(service.sql, calls.push(other.rest(...WRITES[write](customer, 1))));
    await commit();
    const [first, ended, later] = await Promise.all(calls);
    expect(first.status, first.text).toBeLessThan(300);
    expect([ended.status, later.status]).toEqual([status, refusal]);
  });

  test("an operator cannot create a stream in a project whose deletion has begun", async () => {
    const customer = await newCustomer();
    const commit = await holdAuditLog(service.sql);
    const deletion = service.rest("DELETE", `/v1/projects/${customer.slug}`);
    await writesBlocked(service.sql, 1);
    const creation = streamsOf(other, ...asOperator(customer)).tryCreate({ url: HOOK });
    await writesBlocked(service.sql, 2);
    await commit();
    expect([(await deletion).status, (await creation).status]).toEqual([204, 404]);
  });

  test("a key that creates keys is revoked by hand, after the lock that the manual gives", async () => {
    const customer = await newCustomer();
    const commit = await holdAuditLog(service.sql);
    const first = service.rest(...WRITES["creates keys"](customer));
    await writesBlocked(service.sql, 1);
    const revoking = service.sql.begin(async (sql) => {
      await sql`lock table strathon_auth.api_keys in exclusive mode`;
      await sql`update strathon_auth.api_keys set revoked_at = now() where id = ${customer.id}`;
    });
    await blocked(service.sql, 1, /^lock table/);
    const later = other.rest(...WRITES["creates keys"](customer));
    await blocked(service.sql, 1, /^select k.id, k.project_id/);
    await commit();
    await revoking;
    expect([(await first).status, (await later).status]).toEqual([201, 401]);
  });
});

describe("a flood of its calls does not delay a key's end", () => {
  let distant = null;

  beforeAll(async () => {
    distant = await startReplica((await createLink(service.url, { roundTripMs: 4 })).url);
    await distant.fillPool();
  });

  test.each([
    ["pauses streams", 8, "revoked"],
    ["renames itself", 96, "revoked"],
    ["renames itself", 96, "suspended with its project"],
    ["renames itself", 96, "revoked by its project's second key"],
    ["renames itself", 96, "revoked by itself"],
  ])("a key that %s in %i loops is %s", async (write, loops, ending) => {
    const [customer, [end, status, refusal]] = [await newCustomer(), ENDINGS[ending]];
    const flood = load(loops, () => distant.rest(...WRITES[write](customer, 0)));
    await eventually(() => expect(flood.results.length).toBeGreaterThan(8));
    const ended = await distant.rest(...end(customer));
    const statuses = [ended.status, await distant.status(customer.key)];
    const written = (await flood.stop()).filter(({ value }) => value.status === 200);
    expect(statuses).toEqual([status, refusal]);
    // The call that ends the key passes the flood's queue, instead of waiting at its end.
    if (loops > 8) expect(written.length).toBeLessThan(loops);
  });

  /** Floods the replica with reads that wait for a lock, until the test ends. */
  async function floodWithSlowReads(loops, keys) {
    const commit = await holdTransaction(service.sql, (sql) => sql`lock table strathon_auth.usage`);
    const flood = load(loops, (loop) => distant.rest("GET", "/v1/usage", undefined, keys[loop % keys.length]));
    defer(() => Promise.all([commit(), flood.stop()]));
    return flood;
  }

  test.each(["revoked", "revoked by its project's second key", "revoked by itself"])(
    "a key whose reads are all slow is %s",
    async (ending) => {
      const [customer, [end, status, refusal]] = [await newCustomer(), ENDINGS[ending]];
      const flood = await floodWithSlowReads(64, [customer.key]);
      // The pool has 10 connections, and one key may use all but two.
      await blocked(service.sql, 8, /as start/);
      const ended = await distant.rest(...end(customer));
      expect([ended.status, await distant.status(customer.key)]).toEqual([status, refusal]);
      // Eight reads time out every 1.2 s, and the call has not waited for the rest of them.
      expect(flood.results.length).toBeLessThan(40);
    },
  );

  test("a key of the default project that floods through many keys of its own is revoked by an admin key", async () => {
    const leaked = await service.mint({ scopes: ["api_keys:read", "api_keys:write"] });
    const keys = [];
    while (keys.length < 12) keys.push((await service.mint({ scopes: ["api_keys:read"] }, leaked.key)).key);
    const flood = await floodWithSlowReads(108, keys);
    await blocked(service.sql, 9, /as start/);
    const { status } = await distant.rest(...revocation(leaked));
    expect([status, await distant.status(leaked.key)]).toEqual([204, 401]);
    // Nine reads time out every 1.2 s, and the revoke has not waited for its project's queue of them.
    expect(flood.results.length).toBeLessThan(54);
  });
});
