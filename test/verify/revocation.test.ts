// The promise: no request sent after a change has returned is answered from the key's earlier state.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { createVerifier } from "../../src/client/index.js";
import { defer } from "../support/cleanup.js";
import { eventually, ROOT } from "../support/process.js";
import { load, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

let revoker = null;
let other = null;
let hasty = null;

beforeAll(async () => {
  revoker = await startService();
  other = await startReplica(revoker.url);
  hasty = await startReplica(revoker.url, {}, ["--import", `${ROOT}test/support/without-wait.mjs`]);
});

async function revoke(replica, { id }) {
  expect((await replica.rest("DELETE", `/v1/api_keys/${id}`)).status).toBe(204);
}

/** Keeps `check` busy across `change`, and gives the statuses of the requests sent after it returned. */
async function statusesAfter(check, change) {
  const busy = load(4, () => check().finally(() => sleep(3)));
  await eventually(() => expect(busy.results.filter(({ value }) => value === 200).length).toBeGreaterThan(20));
  await change();
  const returnedAt = performance.now();
  const later = () => busy.results.filter(({ sentAt }) => sentAt > returnedAt).map(({ value }) => value);
  await eventually(() => expect(later().filter((status) => status !== 200).length).toBeGreaterThanOrEqual(4));
  await busy.stop();
  return new Set(later());
}

function throughClient(replica, key) {
  const verifier = createVerifier({ endpoint: replica.origin });
  defer(verifier.close);
  const statuses = { unauthenticated: 401, permission_denied: 403, unavailable: 503 };
  return async () => {
    const status = await verifier.verify(`Bearer ${key}`).then(
      () => 200,
      ({ code }) => statuses[code],
    );
    await sleep(1);
    return status;
  };
}

describe.each([
  ["on another replica", (key) => () => other.status(key)],
  ["in a client's warm cache", (key) => throughClient(other, key)],
  [
    "in a client whose answer had aged in the replica's cache",
    async (key) => {
      await other.verify(key);
      await sleep(250);
      return throughClient(other, key);
    },
  ],
])("a key kept busy %s", (_, keepBusy) => {
  async function accepted(replica) {
    const minted = await revoker.mint();
    return statusesAfter(await keepBusy(minted.key), () => revoke(replica, minted));
  }

  test("is accepted after the revoke when the wait is taken out", async () => {
    await eventually(async () => expect(await accepted(hasty)).toContain(200));
  });

  test("is never accepted after the revoke", async () => {
    for (let round = 0; round < 3; round++) expect(await accepted(revoker)).toEqual(new Set([401]));
  });
});

test("a client counts the remainder of a lease from when it sent the request", async () => {
  const link = await createLink(other.origin);
  const minted = await revoker.mint();
  const check = throughClient({ origin: link.url }, minted.key);
  await throughClient({ origin: link.url }, (await revoker.mint()).key)();
  const hold = link.holdReplies();
  const early = check();
  await eventually(() => expect(Buffer.concat(hold.replies.map(([, chunk]) => chunk)).includes(minted.id)).toBe(true));
  await revoke(revoker, minted);
  hold.release();
  expect([await early, await check()]).toEqual([200, 401]);
});

test.each([
  ["disabling", (key) => ["PATCH", `/v1/api_keys/${key.id}`, { disabled: true }], 401],
  ["taking a scope", (key) => ["PATCH", `/v1/api_keys/${key.id}`, { scopes: ["a:b"] }], 403],
  ["an allow-list", (key) => ["PATCH", `/v1/api_keys/${key.id}`, { allowed_ips: ["192.0.2.1"] }], 403],
  ["rotation with no grace", (key) => ["POST", `/v1/api_keys/${key.id}/rotate`, { grace_period_hours: 0 }], 401],
])("%s keeps the promise", async (_, call, status) => {
  const minted = await revoker.mint();
  const check = () => other.status(minted.key, "?scope=traces:write");
  expect(await statusesAfter(check, () => revoker.rest(...call(minted)))).toEqual(new Set([status]));
});

test("deleting a project keeps the promise", async () => {
  const { slug, api_key } = await revoker.project();
  expect(
    await statusesAfter(
      () => other.status(api_key),
      () => revoker.rest("DELETE", `/v1/projects/${slug}`),
    ),
  ).toEqual(new Set([401]));
});

test("a replica cut off from Postgres says 503, not yes", async () => {
  const link = await createLink(revoker.url);
  const cutOff = await startReplica(link.url);
  const minted = await revoker.mint();
  const statuses = await statusesAfter(
    () => cutOff.status(minted.key),
    () => {
      link.silence();
      return revoke(revoker, minted);
    },
  );
  expect(statuses).toEqual(new Set([503]));
});

test("a replica paused across the revoke does not act on what it remembers", async () => {
  const minted = await revoker.mint();
  const busy = load(4, () => other.status(minted.key));
  await eventually(() => expect(busy.results.length).toBeGreaterThan(20));
  other.child.kill("SIGSTOP");
  await revoke(revoker, minted);
  const queued = Array.from({ length: 10 }, () => other.status(minted.key));
  await sleep(20);
  other.child.kill("SIGCONT");
  expect(new Set(await Promise.all(queued))).toEqual(new Set([401]));
  await busy.stop();
});

test("a slow lookup that straddles the revoke serves only the request that preceded it", async () => {
  const link = await createLink(revoker.url);
  const slow = await startReplica(link.url);
  const minted = await revoker.mint();
  await slow.rest("GET", "/ready");
  const hold = link.holdReplies();
  const early = slow.verify(minted.key);
  await eventually(() => expect(hold.replies.some(([, chunk]) => chunk.includes(minted.id))).toBe(true));
  hold.letNewOnesPass();
  await revoke(revoker, minted);
  const late = slow.status(minted.key);
  await sleep(20);
  hold.release();
  expect(await early).toMatchObject({ status: 200, json: { lease_ms: 0 } });
  expect([await late, await slow.status(minted.key)]).toEqual([401, 401]);
});

test("when the revoking replica is killed mid-wait, the retry's 404 keeps the promise", async () => {
  // The wait lasts only half a second, so start over if the replica answered before it was killed.
  const statuses = await eventually(async () => {
    const doomed = await startReplica(revoker.url);
    const minted = await revoker.mint();
    let first = null;
    const seen = await statusesAfter(
      () => other.status(minted.key),
      async () => {
        first = doomed.rest("DELETE", `/v1/api_keys/${minted.id}`).catch(({ code }) => code);
        await eventually(async () =>
          expect(
            await revoker.sql`select from strathon_auth.api_keys where id = ${minted.id} and revoked_at is not null`,
          ).toHaveLength(1),
        );
        await doomed.stop("SIGKILL");
        expect((await revoker.rest("DELETE", `/v1/api_keys/${minted.id}`)).status).toBe(404);
      },
    );
    expect(await first).toBe("ECONNRESET");
    return seen;
  }, 40_000);
  expect(statuses).toEqual(new Set([401]));
});

test("a key that revoked itself gets its 401 on a retry only when the promise holds", async () => {
  const { id, key } = await revoker.mint({ scopes: ["api_keys:write"] });
  const statuses = await statusesAfter(
    () => other.status(key),
    async () => {
      await hasty.rest("DELETE", `/v1/api_keys/${id}`, undefined, key);
      expect((await revoker.rest("DELETE", `/v1/api_keys/${id}`, undefined, key)).status).toBe(401);
    },
  );
  expect(statuses).toEqual(new Set([401]));
});

test("a refusal is not cached, and a hand-typed UPDATE takes effect within a lease", async () => {
  const { id, key } = await revoker.mint();
  const setDisabled = (disabled) =>
    revoker.sql`update strathon_auth.api_keys set disabled = ${disabled} where id = ${id}`;
  expect(
    await statusesAfter(
      () => other.status(key),
      () => setDisabled(true).then(() => sleep(510)),
    ),
  ).toEqual(new Set([401]));
  await setDisabled(false);
  expect(await other.status(key)).toBe(200);
});
