// Contenders take turns, and are compared by their medians.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { median, percent, printTable, whole, withSteal } from "./stats.js";

/** V8 takes this long to finish optimising a server that shares its cores. */
const WARM_UP_SECONDS = 6;

/** A service's own count of all that it did not accept, as a second check on every response. */
async function failures({ metrics }) {
  if (!metrics) return [];
  const lines = (await (await fetch(metrics)).text()).split("\n");
  return lines.filter((line) =>
    /^strathon_auth_(database_errors_total|verifications_total\{outcome="(?!ok))/.test(line),
  );
}

export function createRace(stage, flags) {
  let patience = Number(flags.patience) * 60_000;

  /** On a shared host, a run from which over 5% was stolen is done again, whatever its result, while patience lasts. */
  async function undisturbed(name, measure) {
    for (;;) {
      const startedAt = performance.now();
      const result = await withSteal(measure);
      console.error(`${name}: ${result.rate ? `${whole(result.rate)}/s, ` : ""}${percent(result.steal)} stolen`);
      if (result.steal <= 0.05 || patience <= 0) return result;
      patience -= performance.now() - startedAt;
    }
  }

  async function turn(round, seconds, [name, generate, server, ...rest]) {
    stage.runOnly(server.pid);
    // What was due while it was stopped must not land in its turn.
    if (server.metrics) await sleep(500);
    // wrk tells only successes from failures. A flood on a spent key may add to the 429s, and to nothing else.
    const unexpected = async () =>
      (await failures(server)).filter((line) => !(/spent/.test(name) && line.includes("resource_exhausted")));
    const before = await unexpected();
    const result = await undisturbed(`round ${round}, ${name}`, () => generate(server.origin, seconds, ...rest));
    if (!/invalid/.test(name)) assert.deepEqual(await unexpected(), before);
    return result;
  }

  /** Each row is a name, a load generator, a server and the generator's arguments. `ratios` are pairs of names. */
  async function race(allRows, ratios) {
    const rows = allRows.filter(([name]) => new RegExp(flags.only).test(name));
    const results = new Map(rows.map(([name]) => [name, []]));
    // Round 0 warms up, and is not counted.
    for (const row of rows) await turn(0, WARM_UP_SECONDS, row);
    for (let round = 1; round <= Number(flags.rounds); round++) {
      for (const row of rows) results.get(row[0]).push(await turn(round, Number(flags.seconds), row));
    }
    const of = (name, field) => results.get(name).map((result) => result[field]);
    // Within each round, since a shared machine's speed drifts.
    const ratioOf = (ours, theirs) => median(of(ours, "rate").map((rate, n) => rate / of(theirs, "rate")[n]));
    printTable(
      ["Workload", "Against", "Ratio"],
      ratios
        .filter((names) => names.every((name) => results.has(name)))
        .map(([ours, theirs]) => [ours, theirs, `${ratioOf(ours, theirs).toFixed(2)}×`]),
    );
    printTable(
      ["Contender", "Requests/s", "Range", "p50 ms", "p99 ms", "Stolen"],
      rows.map(([name]) => [
        name,
        whole(median(of(name, "rate"))),
        `${whole(Math.min(...of(name, "rate")))} to ${whole(Math.max(...of(name, "rate")))}`,
        ...["p50", "p99"].map((field) => median(of(name, field)).toFixed(2)),
        percent(median(of(name, "steal"))),
      ]),
    );
  }

  return { race, undisturbed };
}
