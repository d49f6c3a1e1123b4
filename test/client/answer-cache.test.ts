// The Node client's rules for keeping answers, by themselves, on a clock that the test moves.
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError } from "@connectrpc/connect";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { createAnswerCache } from "../../src/client/answer-cache.js";
import { createRenewal } from "../../src/client/renewal.js";

beforeEach(() => vi.useFakeTimers({ toFake: ["setTimeout", "performance"] }));
afterEach(() => vi.useRealTimers());

const pass = (ms) => vi.advanceTimersByTimeAsync(ms);
/** The database's clock is far from ours. */
const databaseMs = () => 1_800_000_000_000 + performance.now();
const vouching = (current, leaseMs = 500) => ({ current, leaseMs, now: timestampFromMs(databaseMs() - 500 + leaseMs) });

function setUp(answer = async (stamps) => vouching(stamps), capacity = 10_000) {
  const calls = [];
  const renewal = createRenewal((stamps) => {
    calls.push(stamps);
    return answer(stamps);
  });
  const cache = createAnswerCache(capacity, renewal);
  function get(id) {
    renewal.keepRenewing(performance.now());
    return cache.get(id, performance.now());
  }
  function set(id, stamp, more) {
    get(id);
    const value = { stamp, expiresAtMs: Infinity, weight: 1, ...more };
    cache.set(id, { value, until: performance.now() + 500 }, performance.now());
  }
  return { calls, get, set, renewal };
}

test("a renewal counts from before it was sent, and for no more than a lease", async () => {
  let sentAt = 0;
  const { get, set, renewal } = setUp(async (stamps) => {
    sentAt = performance.now();
    await new Promise((done) => setTimeout(done, 300));
    return { ...vouching(stamps), leaseMs: 60_000 };
  });
  set("a", 1n);
  await pass(349);
  renewal.stop();
  await pass(50);
  expect(get("a").until).toBe(sentAt + 500);
});

test("a kept key ends at its expiry by the database's clock, however old the replica's read was", async () => {
  const { get, set } = setUp(async (stamps) => vouching(stamps, 260));
  set("a", 1n, { expiresAtMs: databaseMs() + 3000 });
  await pass(2999);
  expect(get("a")).toBeDefined();
  await pass(1);
  expect(get("a")).toBeUndefined();
});

test("a stamp that a replica has not seen yet is kept, and one that has changed is forgotten", async () => {
  let known = [];
  const { calls, get, set } = setUp(async (stamps) => vouching(stamps.filter((stamp) => known.includes(stamp))));
  set("new", 1n);
  set("changed", 2n);
  set("limited", 0n);
  await pass(400);
  known = [1n];
  await pass(2000);
  expect([Boolean(get("new")), get("changed"), get("limited")]).toEqual([true, undefined, undefined]);
  expect([calls[0], calls.at(-1)]).toEqual([[1n, 2n], [1n]]);
});

test("each answer ends within ten minutes, and renewals stop when the requests do", async () => {
  const { calls, get, set } = setUp();
  const ids = Array.from({ length: 100 }, (_, n) => String(n));
  for (const id of ids) set(id, 1n);
  const keptAfter = async (seconds) => {
    for (let n = 0; n < seconds; n += 10) await pass(10_000).then(() => get("other"));
    return ids.filter(get).length;
  };
  expect([await keptAfter(470), await keptAfter(130)]).toEqual([100, 0]);
  await pass(15_000);
  const made = calls.length;
  await pass(60_000);
  expect(calls).toHaveLength(made);
});

test("a full cache still hits when keys come in turn, and makes room once its answers go unused", async () => {
  const { get, set } = setUp(undefined, 100);
  async function hitsIn(prefix) {
    let hits = 0;
    for (let n = 0; n < 300; n++) {
      if (get(prefix + n)) hits++;
      else set(prefix + n, 1n);
      await pass(100);
    }
    return hits;
  }
  expect([await hitsIn("a"), await hitsIn("a"), await hitsIn("a"), await hitsIn("a")]).toEqual([0, 100, 100, 100]);
  set("busy", 1n);
  expect(get("busy")).toBeDefined();
  for (let round = 0; round < 3; round++) await hitsIn("b");
  expect(await hitsIn("b")).toBe(100);
});

test("large answers count as several, and no call has more than 2,048 stamps", async () => {
  const { calls, get, set } = setUp(undefined, 3000);
  const keptOf = async (count, more) => {
    const ids = Array.from({ length: count }, (_, n) => `${count} ${n}`);
    for (const [n, id] of ids.entries()) set(id, BigInt(n + 1), more);
    await pass(1000);
    return ids.filter(get).length;
  };
  expect([await keptOf(2500), await keptOf(200, { weight: 8 }), calls.at(-1).length]).toEqual([2048, 119, 2048]);
});

test("a service that lacks the RPC is asked seldom", async () => {
  const { calls, get, set } = setUp(() => Promise.reject(new ConnectError("no", Code.Unimplemented)));
  set("a", 1n);
  await pass(9000);
  expect([calls.length, get("a")]).toEqual([2, undefined]);
});
