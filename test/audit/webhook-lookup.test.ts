import { setImmediate as tick } from "node:timers/promises";
import { expect, test } from "vitest";
import { createCachedResolver } from "../../src/audit/streams/lookup.js";

test("a slow name takes one lookup, and a known name does not wait for it", async () => {
  const calls = [];
  const resolve = createCachedResolver((name) => new Promise((answer, fail) => calls.push({ name, answer, fail })), 0);
  const first = resolve("known");
  await tick();
  calls[0].answer(["old"]);
  expect(await first).toEqual(["old"]);

  const slow = Promise.allSettled([resolve("slow"), resolve("slow")]);
  expect(await resolve("known")).toEqual(["old"]);
  await tick();
  expect(calls.map(({ name }) => name)).toEqual(["known", "slow"]);

  calls[1].fail(new Error("timed out"));
  expect((await slow).map(({ status }) => status)).toEqual(["rejected", "rejected"]);
  await tick();
  calls[2].answer(["new"]);
  await tick();
  expect(await resolve("known")).toEqual(["new"]);
});
