// No project can crowd the others out of the cache.
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { createFairCache } from "../../src/verify/fair-cache.js";
import { createKeyCache } from "../../src/verify/key-cache.js";
import { createMaxHeap } from "../../src/verify/max-heap.js";
import { bytesOfKey, bytesOfProject } from "../../src/verify/stamped-key.js";
import { bulkKey, insertBulkKeys } from "../support/database.js";
import { metric } from "../support/metrics.js";
import { eventually, must, ROOT } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { startService } from "../support/service.js";

const LEASE_MS = 500;
const LONG_SCOPES = Array.from({ length: 100 }, (_, n) => `${"s".repeat(90)}:${n}`);
const range = (length) => Array.from({ length }, (_, n) => n);

function keyOf(project, settings = {}) {
  const plain = { name: "key", scopes: ["traces:write"], allowedIps: [], metadata: {}, limits: [], stamp: 1 };
  return { projectId: project, projectSlug: project, projectLimits: [], projectMetadata: {}, ...plain, ...settings };
}

/** `use` says whether the key was in the cache, and offers it if not. */
function startCache(bytes) {
  const drops = { displaced: 0 };
  const cache = createKeyCache(bytes, { leaseEnd: (_, now) => now + LEASE_MS }, (why) => {
    drops[why] = (drops[why] ?? 0) + 1;
  });
  function use(digest, value, now) {
    if (cache.get(digest, now)) return true;
    cache.set(digest, { value, until: now + LEASE_MS }, now);
    return false;
  }
  return { cache, drops, use };
}

test("ordinary keys are kept after a tenant of large keys has filled the cache, and stay when it returns", async () => {
  const service = await startService({ STRATHON_AUTH_METRICS_PORT: "0", STRATHON_AUTH_CACHE_MB: "20" });
  const { id } = await service.project();
  await insertBulkKeys(service.sql, 9500);
  await service.sql`
    update strathon_auth.api_keys set project_id = ${id}, scopes = ${LONG_SCOPES}
    where name like 'bulk %' and key_prefix <= ${bulkKey(1500).slice(0, 12)}`;
  const rpc = rpcClient("connect-proto-h2", service.origin);
  async function walk(from, to) {
    for (let at = from; at < to; at += 250) {
      const { results } = await rpc("BatchVerifyKeys", { requests: range(250).map((n) => ({ key: bulkKey(at + n) })) });
      expect(results.filter(({ identity }) => identity)).toHaveLength(250);
    }
  }
  await walk(1, 1500);
  expect(await metric(service, 'cache_drops_total{reason="full"}')).toBeGreaterThan(0);
  await walk(1501, 9500);
  await eventually(async () => {
    await walk(1, 1500);
    await sleep(LEASE_MS);
    const lookups = await metric(service, "lookup_batch_size_sum");
    await walk(1501, 9500);
    expect(await metric(service, "lookup_batch_size_sum")).toBe(lookups);
  }, 60_000);
  expect(await metric(service, "cache_bytes")).toBeLessThanOrEqual(20e6);
  expect(await metric(service, 'cache_drops_total{reason="displaced"}')).toBeGreaterThan(0);
});

test.each([
  ["one project", () => 0],
  ["10,000 projects, one after another", (n) => Math.floor(n / 10)],
  ["10,000 projects, interleaved", (n) => n % 10_000],
  ["100,000 projects", (n) => n],
])("a full cache that is walked in a circle by %s keeps what it has", (_, projectOf) => {
  const { cache, drops, use } = startCache(40e6);
  const lap = (now) => range(100_000).filter((n) => use(`${n}`, keyOf(`p${projectOf(n)}`), now)).length;
  lap(0);
  expect(lap(1000)).toBeGreaterThan(0.95 * cache.size().keys);
  const { displaced } = drops;
  expect([lap(2000), drops.displaced]).toEqual([cache.size().keys, displaced]);
  expect(cache.size().bytes).toBeGreaterThan(34.9e6);
});

test("a flood of one project's keys does not end another's single leases", () => {
  const { drops, use } = startCache(1e6);
  const flood = (name) => range(500).map((n) => use(`${name} ${n}`, keyOf("large", { scopes: LONG_SCOPES }), 0));
  const others = () => range(30).map((n) => use(`late ${n}`, keyOf("other"), 0));
  for (const n of range(2000)) use(`early ${n}`, keyOf("other"), -1000);
  flood("first");
  const { full } = drops;
  others();
  expect(drops.full).toBe(full + 30);
  flood("second");
  expect(others()).toEqual(Array(30).fill(true));
});

test("a project's keys share one copy of its details, and never an outdated one", () => {
  const { cache, use } = startCache(1e6);
  const onPlan = (amount) => keyOf("p", { projectLimits: [{ amount, per: "day" }] });
  const limitsOf = (digest) => cache.get(digest, 0)?.value.projectLimits;
  for (const digest of ["a", "b"]) use(digest, onPlan(1), 0);
  expect(limitsOf("a")).toBe(limitsOf("b"));
  use("c", onPlan(2), 0);
  expect(["a", "b", "c"].map(limitsOf)).toEqual([undefined, undefined, [{ amount: 2, per: "day" }]]);
});

test("whatever comes and goes, the bytes add up and stay within the limit", () => {
  const step = fc.record({ digest: fc.nat(40), project: fc.nat(5), scopes: fc.nat(20), slug: fc.nat(15) });
  const holds = (steps) => {
    const cache = createFairCache(12_000, ({ keptUntilS }, now) => now >= keptUntilS);
    for (const [now, { digest, project, scopes, slug }] of steps.entries()) {
      const earlier = cache.entries.get(`${digest}`);
      const value = keyOf(`p${project}`, { scopes: LONG_SCOPES.slice(0, scopes), projectSlug: slug ? "a" : "other" });
      if (earlier) cache.remove(earlier);
      else cache.add(`${digest}`, { value, until: 0 }, now + 30, now);
      const keys = [...cache.entries.values()].map((entry) => entry.value);
      const projects = new Map(keys.map((key) => [key.projectId, bytesOfProject(key)]));
      const total = [...keys.map(bytesOfKey), ...projects.values()].reduce((sum, bytes) => sum + bytes, 0);
      expect([cache.bytes(), total <= 12_000]).toEqual([total, true]);
    }
  };
  fc.assert(fc.property(fc.array(step, { minLength: 100, maxLength: 200 }), holds), { seed: 1 });
});

test("the heap always knows its largest item", () => {
  const holds = (steps) => {
    const [heap, items] = [createMaxHeap(), new Map()];
    for (const [name, bytes] of steps) {
      const item = items.get(name);
      if (!item) heap.add(items.set(name, { bytes, heapIndex: 0 }).get(name));
      else if (bytes % 3 > 0) heap.resized(Object.assign(item, { bytes }));
      else if (items.delete(name)) heap.remove(item);
      expect(heap.largest()?.bytes ?? -1).toBe(Math.max(-1, ...[...items.values()].map((each) => each.bytes)));
    }
  };
  fc.assert(fc.property(fc.array(fc.tuple(fc.nat(30), fc.nat(99)), { minLength: 200 }), holds), { seed: 2 });
});

test("a project's metadata is held and counted once, however many keys it has", () => {
  const { cache, use } = startCache(1e6);
  const keys = range(3).map(() => keyOf("p", { projectMetadata: { note: "x".repeat(3000) } }));
  for (const [n, key] of keys.entries()) use(`digest ${n}`, key, 0);
  expect(new Set(keys.map(({ projectMetadata }) => projectMetadata)).size).toBe(1);
  expect(bytesOfProject(keys[0])).toBeGreaterThan(bytesOfProject(keyOf("p")) + 3000);
  expect(cache.size()).toEqual({ keys: 3, bytes: bytesOfProject(keys[0]) + 3 * bytesOfKey(keys[0]) });
});

test.each([
  [10_000, 10],
  [50_000, 1],
])("%i projects of %i keys fit the default cache, and take no more than is reckoned", async (projects, keysEach) => {
  // In a process of its own, where the heap can be measured. Parsing gives each row its own strings, as a lookup does.
  const script = `
    import { hash, randomUUID } from "node:crypto";
    import { createKeyCache } from "${ROOT}dist/src/verify/key-cache.js";
    import { toStampedKey } from "${ROOT}dist/src/verify/stamped-key.js";
    const heap = () => (gc(), process.memoryUsage().heapUsed);
    const before = heap();
    const cache = createKeyCache(100e6, {}, () => {});
    for (let n = 0; n < ${projects * keysEach}; n++) {
      const [project, digest] = [n % ${projects}, hash("sha256", String(n))];
      const row = JSON.parse(JSON.stringify({
        id: randomUUID(), keyPrefix: digest.slice(0, 12), name: "production key " + n, expiresAt: null, meterId: null,
        scopes: ["traces:write", "policies:read"], allowedIps: [], metadata: {}, limits: [], shard: 1, stamp: 2 ** 50 + n,
        projectId: String(project).padStart(36, "0"), projectSlug: "some-tenant-" + project,
        projectLimits: [{ amount: 1e10 + project, per: "month" }, { amount: 100, per: "second" }],
        projectMetadata: { plan: "pro", customer: "cus_" + project }, projectSuspended: false,
      }));
      cache.set(digest, { value: toStampedKey(row), until: 0.5 }, 0);
    }
    console.log(JSON.stringify({ taken: heap() - before, ...cache.size() }));`;
  const output = await must(process.execPath, ["--expose-gc", "--input-type=module", "--eval", script]);
  const { taken, keys, bytes } = JSON.parse(output);
  expect(keys).toBe(projects * keysEach);
  expect(taken).toBeLessThan(bytes);
  expect(taken).toBeGreaterThan(bytes / 2);
});
