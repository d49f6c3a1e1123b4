import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { startReplica } from "../support/service.js";

const MOMENTS = [
  "2027-12-31T23:59:59Z",
  "2028-01-01T00:00:00Z",
  "2028-01-31T23:59:59Z",
  "2028-02-28T23:59:59Z",
  "2028-02-29T00:00:00Z",
  "2028-02-29T00:00:01Z",
  "2028-02-29T23:59:59Z",
  "2028-03-01T00:00:00Z",
  "2028-03-01T00:59:59Z",
  "2100-02-28T23:59:59Z",
  "2100-03-01T00:00:00Z",
];
/** How much of an ISO time names each window. */
const DIGITS = { second: 19, minute: 16, hour: 13, day: 10, month: 7, total: 0 };

const limits = fc.uniqueArray(fc.record({ amount: fc.nat(12), per: fc.constantFrom(...Object.keys(DIGITS)) }), {
  selector: ({ per }) => per,
  maxLength: 3,
});
const index = fc.nat(11);
const spend = fc.record({ key: index, replica: fc.nat(1), cost: fc.nat(4) });
const change = fc.oneof(
  fc.record({ kind: fc.constantFrom("update", "project"), key: index, limits }),
  fc.record({ kind: fc.constantFrom("rotate", "none"), key: index }),
);
const phase = fc.record({ spends: fc.array(spend, { minLength: 4, maxLength: 4 }), change });
const story = fc.record({
  keys: fc.tuple(limits, limits),
  phases: fc.array(phase, { minLength: MOMENTS.length, maxLength: MOMENTS.length }),
});

function secondsUntilReset(per, moment) {
  const isSameWindow = (seconds) =>
    new Date(Date.parse(moment) + seconds * 1000).toISOString().slice(0, DIGITS[per]) === moment.slice(0, DIGITS[per]);
  let [inside, outside] = [0, 32 * 86_400];
  while (outside - inside > 1) {
    const middle = (inside + outside) >> 1;
    if (isSameWindow(middle)) inside = middle;
    else outside = middle;
  }
  return outside;
}

test("several limits, costs, updates and rotations match a simple model, over month ends and leap days", async () => {
  const database = await createDatabase();
  const setClock = await stopClock(database, MOMENTS[0]);
  const replicas = await Promise.all([0, 1].map(() => startReplica(database.url)));
  const [service] = replicas;
  await service.fillPool();
  const seen = new Set();

  async function begin({ keys: firstLimits, phases }) {
    const project = { ...(await service.project()), limits: [], used: new Map() };
    const keys = [];
    for (const limits of firstLimits)
      keys.push({ ...(await service.mint({ limits }, project.api_key)), limits, used: new Map() });
    return { project, keys, phases };
  }

  async function follow({ project, keys, phases }, n) {
    const moment = MOMENTS[n];
    for (const { key: which, replica, cost } of phases[n].spends) {
      const key = keys[which % keys.length];
      const counters = [key, project].flatMap(({ limits, used }) =>
        limits.map(({ amount, per }) => ({ amount, per, used, window: `${per} ${moment.slice(0, DIGITS[per])}` })),
      );
      const short = counters.filter(({ amount, used, window }) => cost > 0 && (used.get(window) ?? 0) + cost > amount);
      const waits = short.map(({ amount, per }) =>
        per === "total" || cost > amount ? Infinity : secondsUntilReset(per, moment),
      );
      const wait = Math.max(...waits);
      const { status, headers } = await replicas[replica].verify(key.key, `?cost=${cost}`);
      const context = JSON.stringify({ moment, cost, counters, used: [[...key.used], [...project.used]], headers });
      expect([status, headers["retry-after"]], context).toEqual([
        short.length > 0 ? 429 : 200,
        Number.isFinite(wait) ? String(wait) : undefined,
      ]);
      if (status === 200) for (const { used, window } of counters) used.set(window, (used.get(window) ?? 0) + cost);
      for (const { per } of short) seen.add(per);
    }

    const { kind, key: which, limits } = phases[n].change;
    const key = keys[which % keys.length];
    const manage = (...request) => service.rest(...request, project.api_key);
    if (kind === "update") {
      key.limits = (await manage("PATCH", `/v1/api_keys/${key.id}`, { limits })).json.limits ?? [];
      expect(key.limits).toEqual(limits);
    } else if (kind === "project") {
      expect((await service.rest("PATCH", `/v1/projects/${project.slug}`, { limits })).status).toBe(200);
      project.limits = limits;
    } else if (kind === "rotate" && !key.isRotated) {
      const { json } = await manage("POST", `/v1/api_keys/${key.id}/rotate`, {});
      keys.push({ id: json.id, key: json.key, limits: key.limits, used: key.used });
      key.isRotated = true;
    }
  }

  // The stories run side by side, each in its own project, and the clock moves when all have finished a phase.
  const worlds = await Promise.all(fc.sample(story, { seed: 20261220, numRuns: 24 }).map(begin));
  for (const [n, moment] of MOMENTS.entries()) {
    await setClock(moment);
    await sleep(600);
    await Promise.all(worlds.map((world) => follow(world, n)));
  }
  expect(seen).toEqual(new Set(Object.keys(DIGITS)));
});
