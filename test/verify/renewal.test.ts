// The revocation promise, for keys that have sat in the cache for many leases.
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { createKeyCache } from "../../src/verify/key-cache.js";
import { startPair } from "../support/cluster.js";
import { bulkKey, connectTo, holdTransaction, insertBulkKeys } from "../support/database.js";
import { metric } from "../support/metrics.js";
import { eventually } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { DEFAULT_PROJECT, load, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const LEASE_MS = 500;
const METRICS = { STRATHON_AUTH_METRICS_PORT: "0" };
let service = null;
let other = null;

beforeAll(async () => {
  service = await startService();
  other = await startReplica(service.url, METRICS);
});

/** Uses the keys, leaves them for three leases, and sees that they are then answered with no lookup. */
function keep(replica, ...keys) {
  const useAll = async () => {
    for (const key of keys) expect(await replica.status(key)).toBe(200);
  };
  return eventually(async () => {
    await useAll().then(useAll);
    await sleep(3 * LEASE_MS);
    const lookups = await metric(replica, "lookup_batch_size_sum");
    await useAll();
    expect(await metric(replica, "lookup_batch_size_sum")).toBe(lookups);
  }, 30_000);
}

test("a kept key is never accepted after a change through the service", async () => {
  const [revoked, disabled, narrowed, rotated] = await Promise.all([1, 2, 3, 4].map(() => service.mint()));
  const project = await service.project();
  await keep(other, revoked.key, disabled.key, narrowed.key, rotated.key, project.api_key);
  const after = async (key, ...call) => {
    expect((await service.rest(...call)).status).toBeLessThan(300);
    return other.status(key, "?scope=traces:write");
  };
  const statuses = await Promise.all([
    after(revoked.key, "DELETE", `/v1/api_keys/${revoked.id}`),
    after(disabled.key, "PATCH", `/v1/api_keys/${disabled.id}`, { disabled: true }),
    after(narrowed.key, "PATCH", `/v1/api_keys/${narrowed.id}`, { scopes: ["a:b"] }),
    after(rotated.key, "POST", `/v1/api_keys/${rotated.id}/rotate`, { grace_period_hours: 0 }),
  ]);
  expect(statuses).toEqual([401, 401, 403, 401]);
  expect(await after(project.api_key, "DELETE", `/v1/projects/${project.slug}`)).toBe(401);
  expect(await metric(other, 'cache_drops_total{reason="refused"}')).toBeGreaterThanOrEqual(4);
});

test("a replica that is cut off, paused or answered late does not accept a kept key after its revoke", async () => {
  const faults = {
    "cut off": (link) => {
      link.silence();
      return () => {};
    },
    paused: (_, replica) => {
      replica.child.kill("SIGSTOP");
      return () => replica.child.kill("SIGCONT");
    },
    // The stamps are read before the revoke, and arrive after it.
    "answered late": async (link) => {
      const hold = link.holdReplies();
      await eventually(() => expect(hold.replies.some(([, chunk]) => chunk.includes('"1023"'))).toBe(true));
      return () => {
        hold.release();
        link.holdReplies();
        return sleep(50);
      };
    },
  };
  await Promise.all(
    Object.entries(faults).map(async ([name, begin]) => {
      const link = await createLink(service.url);
      const replica = await startReplica(link.url, METRICS);
      const { id, key } = await service.mint();
      await keep(replica, key);
      const end = await begin(link, replica);
      expect((await service.rest("DELETE", `/v1/api_keys/${id}`)).status).toBe(204);
      await end();
      expect([401, 503], name).toContain(await replica.status(key));
    }),
  );
});

test("keys are kept whatever digits Postgres gives a float", async () => {
  const rounding = await startReplica(`${service.url}&extra_float_digits=-3`, METRICS);
  await keep(rounding, (await service.mint()).key);
});

test("with restamping taken out, a kept key outlives its revoke; a truncation still ends it", async () => {
  const alone = await startService(METRICS);
  await alone.sql`alter table strathon_auth.api_keys disable trigger restamp_on_update`;
  await eventually(async () => {
    const { id, key } = await alone.mint();
    await keep(alone, key);
    expect((await alone.rest("DELETE", `/v1/api_keys/${id}`)).status).toBe(204);
    expect(await alone.status(key)).toBe(200);
  }, 40_000);

  const { key } = await alone.mint();
  await keep(alone, key);
  await alone.sql`truncate strathon_auth.api_keys`;
  await sleep(LEASE_MS);
  expect(await alone.status(key)).toBe(401);
});

test("hand-typed SQL takes effect within a lease, also from a role with few rights and as a replica", async () => {
  const { sql } = service;
  const role = `clerk_${Date.now()}`;
  await sql.unsafe(`create role ${role}; grant usage on schema strathon_auth to ${role};
    grant select, update on strathon_auth.api_keys to ${role}`);
  const statements = [
    "update strathon_auth.api_keys set disabled = true where id = $ID",
    "update strathon_auth.api_keys set key_hash = sha256('other') where id = $ID",
    "delete from strathon_auth.api_keys where id = $ID",
    "set local session_replication_role = replica; update strathon_auth.api_keys set revoked_at = now() where id = $ID",
    `set local role ${role}; update strathon_auth.api_keys set expires_at = now() where id = $ID`,
    "merge into strathon_auth.api_keys using (select) one on id = $ID when matched then delete",
  ];
  const minted = await Promise.all(statements.map(() => service.mint()));
  const project = await service.project();
  await keep(other, project.api_key, ...minted.map(({ key }) => key));
  for (const [n, text] of statements.entries()) await sql.unsafe(text.replace("$ID", `'${minted[n].id}'`));
  await sleep(LEASE_MS);
  for (const [n, text] of statements.entries()) expect(await other.status(minted[n].key), text).toBe(401);

  await sql`update strathon_auth.projects set deleted_at = now() where id = ${project.id}`;
  await sleep(LEASE_MS);
  expect(await other.status(project.api_key)).toBe(401);
});

test("a kept key ends at its expiry, and its lease never passes that or half a second", async () => {
  const endsAt = Date.now() + 3000;
  const { key } = await service.mint({ expires_at: new Date(endsAt).toISOString() });
  for (;;) {
    const sentAt = Date.now();
    const { status, json } = await other.verify(key);
    if (status !== 200) break;
    expect(json.lease_ms).toBeLessThanOrEqual(Math.min(LEASE_MS, endsAt - sentAt));
    await sleep(40);
  }
  expect([Date.now() >= endsAt, await other.status(key)]).toEqual([true, 401]);
});

test("minting and renaming restamp nothing, and a long transaction holds up no revoke", async () => {
  const { sql } = service;
  const stamps = () => sql`select * from strathon_auth.stamps order by 1, 2`;
  const before = await stamps();
  const [{ id }, project] = [await service.mint(), await service.project()];
  await service.rest("PATCH", `/v1/projects/${project.slug}`, { name: "Renamed" });
  expect(await stamps()).toEqual(before);

  const commit = await holdTransaction(
    sql,
    (held) => held`select strathon_auth.restamp(array(select generate_series(-1, 1023)))`,
  );
  expect((await service.rest("DELETE", `/v1/api_keys/${id}`)).status).toBe(204);
  await commit();
  await sql`select strathon_auth.restamp(array(select generate_series(-1, 1023)))`;
  expect(await stamps()).toHaveLength(1025);
});

test("after a failover to a standby that never saw a kept key, the key is refused", async () => {
  const { primary, standby } = await startPair({ synchronous: false });
  const link = await createLink(primary.url);
  const replica = await startReplica(link.url, METRICS);
  const known = await replica.mint();
  const sql = connectTo(standby.url);
  await eventually(async () =>
    expect(await sql`select from strathon_auth.api_keys where id = ${known.id}`).toHaveLength(1),
  );
  await sql`select pg_promote()`;
  const lost = await replica.mint();
  await keep(replica, known.key, lost.key);

  link.leadTo(standby.url);
  await primary.stop();
  await sleep(LEASE_MS);
  await eventually(async () => expect(await replica.status(known.key)).toBe(200));
  // By now the renewals come from the new primary.
  await keep(replica, known.key);
  expect(await replica.status(lost.key)).toBe(401);
});

test("lookups, renewals and changes race, and no answer is older than a lease allows", async () => {
  const KEYS = 24;
  const { sql } = service;
  await insertBulkKeys(sql, KEYS);
  // A key's name is its version, and every third version is disabled. Half the keys never change.
  await sql`update strathon_auth.api_keys set name = '0' where name like 'bulk %'`;
  const histories = Array.from({ length: KEYS }, () => [{ startedAt: -Infinity, committedAt: -Infinity }]);
  const far = await startReplica((await createLink(service.url, { roundTripMs: 60 })).url);
  const picks = fc.sample(fc.nat(KEYS - 1), { seed: 10, numRuns: 20_000 });
  const pauses = fc.sample(fc.nat(120), { seed: 11, numRuns: 2000 });

  const writers = load(3, async (loop) => {
    await sleep(pauses.pop() * 2);
    const n = 3 * (picks.pop() % (KEYS / 6)) + loop;
    const change = { startedAt: performance.now(), committedAt: Infinity };
    const version = histories[n].push(change) - 1;
    await sql.begin(async (tx) => {
      await tx`
        update strathon_auth.api_keys set name = ${String(version)}, disabled = ${version % 3 === 2}
        where key_prefix = ${bulkKey(n + 1).slice(0, 12)}`;
      await sleep(pauses.pop());
    });
    change.committedAt = performance.now();
  });
  const readers = load(6, async (loop) => {
    await sleep(15);
    const [n, sentAt] = [picks.pop(), performance.now()];
    const { status, json } = await (loop % 2 ? far : other).verify(bulkKey(n + 1));
    return { n, sentAt, answeredAt: performance.now(), status, json };
  });
  await eventually(
    () => expect(Math.min(readers.results.length / 1200, writers.results.length / 60)).toBeGreaterThan(1),
    60_000,
  );
  const [answers] = await Promise.all([readers.stop(), writers.stop()]);

  const seen = new Set();
  for (const { value } of answers) {
    const { n, sentAt, answeredAt, status, json } = value;
    // A caller may reuse the answer until this, so every change that is a lease older must show.
    const usedUntil = sentAt + (json.lease_ms ?? 0);
    const oldest = histories[n].findLastIndex(({ committedAt }) => committedAt + LEASE_MS < usedUntil);
    const newest = histories[n].findLastIndex(({ startedAt }) => startedAt < answeredAt);
    const allowed = Array.from({ length: newest - oldest + 1 }, (_, k) => oldest + k);
    expect(allowed.map((version) => (version % 3 === 2 ? 401 : String(version)))).toContain(json.name ?? status);
    seen.add(status === 200 && histories[n][Number(json.name) + 1]?.committedAt < sentAt ? "leased" : status);
  }
  expect(seen).toEqual(new Set([200, 401, "leased"]));
});

test("a cache that is too small stays within its size, keeps what it has, and still leases the rest", async () => {
  const small = await startService({ ...METRICS, STRATHON_AUTH_CACHE_MB: "1" });
  await insertBulkKeys(small.sql, 3000);
  const rpc = rpcClient("connect-proto-h2", small.origin);
  const walk = async () => {
    for (let at = 1; at <= 3000; at += 500) {
      const requests = Array.from({ length: 500 }, (_, n) => ({ key: bulkKey(at + n) }));
      const { results } = await rpc("BatchVerifyKeys", { requests });
      expect(results.map(({ identity }) => identity.name)).toEqual(requests.map((_, n) => `bulk ${at + n}`));
    }
  };
  await walk();
  const kept = await metric(small, "cache_keys");
  expect([kept > 1000, (await metric(small, "cache_bytes")) <= 1e6]).toEqual([true, true]);
  expect(await metric(small, 'cache_drops_total{reason="full"}')).toBeGreaterThanOrEqual(3000 - kept);
  await keep(small, bulkKey(1));
  await walk();
  await keep(small, bulkKey(2));
  await eventually(async () => {
    const lookups = await metric(small, "lookup_batch_size_sum");
    for (let n = 0; n < 5; n++) await small.verify(bulkKey(3000));
    expect(await metric(small, "lookup_batch_size_sum")).toBeLessThanOrEqual(lookups + 1);
  });
});

test("a key is read anew within ten minutes whatever its stamp says, and makes room by then", () => {
  const drops = [];
  const cache = createKeyCache(1500, { leaseEnd: (_, now) => now + LEASE_MS }, (why) => drops.push(why));
  const value = {
    projectId: DEFAULT_PROJECT,
    projectSlug: "default",
    projectMetadata: {},
    projectSuspended: false,
    projectLimits: [],
    name: "",
    scopes: [],
    allowedIps: [],
    metadata: {},
    limits: [],
    stamp: 1,
  };
  for (const digest of ["a", "b"]) cache.set(digest, { value, until: LEASE_MS }, 0);
  expect([cache.get("a", 290_000)?.until, cache.get("b", 290_000), cache.get("a", 601_000)]).toEqual([
    290_500,
    undefined,
    undefined,
  ]);
  cache.set("b", { value, until: 601_500 }, 601_000);
  expect([cache.get("b", 700_000)?.until, drops]).toEqual([700_500, ["full", "aged"]]);
});
