import { setImmediate as settle } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { createPool } from "../../src/store/connection/pool.js";
import { MAX_WAITING } from "../../src/store/connection/queues.js";
import { readTarget } from "../../src/store/connection/target.js";
import { createTurns, MAX_WAIT_MS } from "../../src/store/connection/turns.js";
import { defer } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { createLink } from "../support/tcp-proxy.js";

/** Turns whose work lasts until the test ends it, on a clock that the test moves. A caller is "group/key". */
function setUp(poolSize) {
  vi.useFakeTimers({ toFake: ["performance"] });
  defer(() => vi.useRealTimers());
  const takeTurn = createTurns(poolSize);
  const [running, refused] = [[], []];
  async function ask(caller, count = 1, locks = undefined) {
    const turn = { group: caller.split("/")[0], key: caller, locks };
    const work = () => new Promise((resolve, reject) => running.push({ caller, resolve, reject }));
    for (let n = 0; n < count; n++) takeTurn(turn, work).catch(({ code }) => refused.push(code));
    await settle();
  }
  /** Ends the oldest running turn, and returns its caller. */
  async function end(error) {
    const { caller, resolve, reject } = running.shift();
    error ? reject(error) : resolve();
    await settle();
    return caller;
  }
  return { ask, end, refused, running: () => running.map(({ caller }) => caller) };
}

test("a key leaves a connection for its group, a group leaves one for the others, and the pool bounds all", async () => {
  const { ask, end, running } = setUp(4);
  for (const caller of ["a/1", "a/2", "a/3", "b/1", "c/1"]) await ask(caller, 50);
  expect(running()).toEqual(["a/1", "a/1", "a/2", "b/1"]);
  const served = [];
  while (served.length < 12) served.push(await end());
  expect(new Set(served)).toEqual(new Set(["a/1", "a/2", "a/3", "b/1", "c/1"]));
});

test("even with one connection, another key or group waits for one turn of a flood at most", async () => {
  for (const other of ["a/2", "b/1"]) {
    const { ask, end } = setUp(1);
    await ask("a/1", 50);
    await ask(other);
    expect([await end(), await end(), await end()]).toEqual(["a/1", other, "a/1"]);
  }
});

test("a group's changes to one target go one by one, and its keys alternate", async () => {
  const { ask, end, running } = setUp(10);
  await ask("a/1", 50, "x");
  await ask("a/2", 1, "x");
  expect(running()).toEqual(["a/1"]);
  expect([await end(), await end()]).toEqual(["a/1", "a/2"]);
  await ask("a/1", 1, "y");
  await ask("b/1", 1, "x");
  expect(running()).toEqual(["a/1", "a/1", "b/1"]);
});

test("a change that waits for its own key's reads holds up no other key's change", async () => {
  const { ask, running } = setUp(4);
  await ask("a/1", 50);
  await ask("a/1", 1, "x");
  await ask("a/2", 1, "x");
  expect(running()).toEqual(["a/1", "a/1", "a/2"]);
});

test("a change waits for its group's reads once, and not again for each change ahead of it", async () => {
  const { ask, end } = setUp(2);
  for (const key of [1, 2, 3, 4]) await ask(`a/reader${key}`, 50);
  for (const key of [1, 2, 3, 4]) await ask(`a/changer${key}`, 1, "x");
  const served = [];
  while (served.length < 8) served.push(await end());
  expect(served.at(-1)).toBe("a/changer4");
});

test("only a flood's excess is refused, and its queue takes calls again afterwards", async () => {
  const { ask, end, refused, running } = setUp(3);
  await ask("a/1", 1 + MAX_WAITING + 2);
  await ask("a/2");
  expect([refused, running()]).toEqual([
    ["unavailable", "unavailable"],
    ["a/1", "a/2"],
  ]);
  await end();
  await ask("a/1");
  expect(refused).toHaveLength(2);
});

test("a call runs if its turn comes within the longest wait, and never runs if it comes later", async () => {
  const { ask, end, refused, running } = setUp(1);
  await ask("a/1", 4);
  vi.advanceTimersByTime(MAX_WAIT_MS);
  await end();
  expect([running(), refused]).toEqual([["a/1"], []]);
  vi.advanceTimersByTime(1);
  await end();
  expect([running(), refused]).toEqual([[], ["unavailable", "unavailable"]]);
});

test("waiting calls are refused together when Postgres is silent, but not when it cancels a slow query", async () => {
  const link = await createLink((await createDatabase()).url);
  const target = readTarget("DATABASE_URL", link.url, {});
  const open = (options) => {
    const sql = createPool(target, target.hosts[0], { max: 1, ...options });
    defer(() => sql.end({ timeout: 0 }));
    return sql;
  };
  const errorOf = (query) => query.then(expect.unreachable, (error) => error);
  const connected = async (options) => {
    const sql = open(options);
    (await sql.reserve()).release();
    return sql;
  };
  const patient = await connected({ query_timeout: 1.2, cancel_timeout: 0 });
  const impatient = await connected({ query_timeout: 0.05, cancel_timeout: 0.05 });
  const slow = await errorOf(patient`select pg_sleep(60)`);
  link.silence();
  const unanswered = await Promise.all([
    errorOf(impatient`select 1`),
    errorOf(open({ query_timeout: 0.05 })`select 1`),
    errorOf(open({ queue_timeout: 0.05 }).begin(() => {})),
  ]);

  for (const error of [slow, ...unanswered]) {
    const { ask, end, refused, running } = setUp(1);
    await ask("a/1", 4);
    await end();
    // One timeout among answers is no outage.
    await end(error);
    expect(running(), error.message).toEqual(["a/1"]);
    await ask("b/1", 3);
    vi.advanceTimersByTime(1200);
    await end(error);
    expect(refused.slice(2), error.message).toEqual(error === slow ? [] : Array(4).fill("unavailable"));
    await ask("c/1");
    expect(running()).toEqual([error === slow ? "b/1" : "c/1"]);
  }
});
