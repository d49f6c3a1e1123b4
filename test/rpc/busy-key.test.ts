// Nothing that a key does can delay its own end, and none of its writes commits after that end.
import { randomUUID } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { blocked, holdTransaction, writesBlocked } from "../support/database.js";
import { DEV_KEY, startReplica, startService } from "../support/service.js";
import { streamsOf } from "../support/streams.js";

/** Its host is not listed, so its streams start paused and post nothing. */
const HOOK = "http://127.0.0.1/unlisted";
const LIMITS = [{ amount: 5, per: "total" }];

let service = null;
let other = null;

beforeAll(async () => {
  service = await startService();
  other = await startReplica(service.url);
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
  const holdAuditLog = () =>
    holdTransaction(service.sql, (sql) => sql`lock table strathon_auth.audit_events in share mode`);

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
    const commit = await holdAuditLog();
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
    const commit = await holdAuditLog();
    const deletion = service.rest("DELETE", `/v1/projects/${customer.slug}`);
    await writesBlocked(service.sql, 1);
    const creation = streamsOf(other, ...asOperator(customer)).tryCreate({ url: HOOK });
    await writesBlocked(service.sql, 2);
    await commit();
    expect([(await deletion).status, (await creation).status]).toEqual([204, 404]);
  });

  test("a key that creates keys is revoked by hand, after the lock that the manual gives", async () => {
    const customer = await newCustomer();
    const commit = await holdAuditLog();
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
