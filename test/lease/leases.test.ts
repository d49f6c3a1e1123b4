// The lease rules by themselves, on a clock that the test moves.
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { INVALID_KEY } from "../../src/keys/failure.js";
import { createLeaseCache } from "../../src/lease/cache.js";
import { createLeases } from "../../src/lease/leases.js";

beforeEach(() => vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "setImmediate", "performance"] }));
afterEach(() => vi.useRealTimers());

const pass = (ms) => vi.advanceTimersByTimeAsync(ms);

function setUp() {
  const lookups = [];
  const lookUp = (questions) =>
    new Promise((resolve, reject) => {
      lookups.push({
        ids: questions.map(({ id }) => id),
        reject,
        answer: (answer) => resolve(questions.map(() => answer)),
      });
    });
  const cache = createLeaseCache(100);
  const leases = createLeases({ lookUp, cache, maxInFlight: 2, deadlineMs: 1500 });
  function held(id) {
    const lease = cache.get(id, performance.now());
    if (lease && leases.needsRefresh(id, lease, performance.now())) leases.fetch(id, id);
    return lease;
  }
  return { lookups, held, fetch: (id) => leases.fetch(id, id) };
}

test("misses of one turn share a lookup, and those behind busy slots share the next", async () => {
  const { lookups, fetch } = setUp();
  for (const turn of [["a", "b", "a"], ["c", "a"], ["d"], ["e"]]) {
    turn.forEach(fetch);
    await pass(1);
  }
  lookups[0].answer(INVALID_KEY);
  await pass(1);
  expect(lookups.map(({ ids }) => ids)).toEqual([["a", "b"], ["c"], ["d", "e"]]);
});

test("a lease counts from before the lookup, is capped, and is refreshed ahead once", async () => {
  const { lookups, fetch, held } = setUp();
  const sentAt = performance.now();
  const first = fetch("a");
  await pass(200);
  lookups[0].answer({ value: 1, leaseMs: 60_000 });
  expect(await first).toEqual({ value: 1, until: sentAt + 500 });
  held("a");
  await pass(200);
  expect(lookups).toHaveLength(1);
  expect([held("a").value, held("a").value]).toEqual([1, 1]);
  await pass(99);
  expect([lookups.length, held("a").value]).toEqual([2, 1]);
  await pass(1);
  expect(held("a")).toBeUndefined();
});

test("a request that joined a lookup after its lease ended asks again", async () => {
  const { lookups, fetch } = setUp();
  const early = fetch("a");
  await pass(50);
  const late = fetch("a");
  lookups[0].answer({ value: 1, leaseMs: 20 });
  await pass(1);
  lookups[1].answer(INVALID_KEY);
  expect([(await early).value, await late]).toEqual([1, INVALID_KEY]);
});

test("a failed or silent source is unavailable, and the excess is turned away at once", async () => {
  const { lookups, fetch } = setUp();
  const waiting = Array.from({ length: 20_000 }, (_, n) => fetch(String(n)));
  expect((await fetch("excess")).code).toBe("unavailable");
  await pass(1);
  lookups[0].reject(new Error("down"));
  await pass(1500);
  expect(new Set((await Promise.all(waiting)).map(({ code }) => code))).toEqual(new Set(["unavailable"]));
  lookups[1].answer(INVALID_KEY);
  await pass(1);
  expect(lookups.map(({ ids }) => ids.length)).toEqual([1000, 1000, 1000]);
});

test("the cache never holds more than its bound", () => {
  const cache = createLeaseCache(100);
  const ids = Array.from({ length: 1000 }, (_, n) => String(n));
  for (const id of ids) cache.set(id, { value: id, until: 500 }, 0);
  expect(ids.filter((id) => cache.get(id, 0))).toEqual(ids.slice(-100));
});
