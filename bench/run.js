// npm run bench [-- --rounds 5 --seconds 5 --patience <minutes> --only <pattern>]
// Needs Linux, wrk and h2load. Prints Markdown.
import assert from "node:assert/strict";
import { cpus } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { keyOf, keysUpTo } from "./keys.js";
import { h2load, inProcess, wrk } from "./load.js";
import { openStage } from "./stage.js";
import { median, megabytes, printTable, withSteal } from "./stats.js";
import { measureTiming } from "./timing.js";

const percent = (share) => `${(share * 100).toFixed(0)}%`;
const text = (value) => ({ type: "string", default: value });
const { values: flags } = parseArgs({
  options: { rounds: text("5"), seconds: text("5"), patience: text("15"), only: text(".") },
});

/** Name, what it is compared with, and the least ratio wanted. */
const TARGETS = [
  ["REST, busy keys", "bare node:http", 0.75],
  ["REST, busy keys", "Better Auth", 30],
  ["REST, distinct keys", "SELECT and UPDATE", 5],
  ["gRPC, busy key", "empty grpc-js handler", 1],
  ["Connect, busy keys", "empty connectNodeAdapter handler", 2.5],
  ["REST, invalid keys", "REST, distinct keys", 0.8],
  ["REST, 100k distinct of 1M stored", "REST, 100k distinct of 100k stored", 0.8],
  ["client, busy keys", "one grpc-js call each, busy keys", 10],
  ["client, distinct keys", "one grpc-js call each, distinct keys", 1],
];

async function contenders(stage, large, small, service) {
  const [busy, distinct, fewer] = [100, 200_000, 100_000].map((count) =>
    stage.file(`keys-${count}`, keysUpTo(count).join("\n")),
  );
  const theirKeys = stage.file("keys-better-auth", "");
  const message = stage.file(
    "grpc-frame",
    Buffer.concat([Buffer.from([0, 0, 0, 0, 50, 0x0a, 48]), Buffer.from(keyOf(1))]),
  );
  const BODY = await (
    await fetch(`${service.origin}/v1/verify`, { headers: { authorization: `Bearer ${keyOf(1)}` } })
  ).text();
  const peer = async (name, env) => (await stage.server(`peers/${name}.js`, env)).origin;
  const betterAuth = await peer("better-auth", {
    DATABASE_URL: await stage.createDatabase("better_auth"),
    KEYS_FILE: theirKeys,
  });
  const ours = service.origin;
  return [
    ["REST, busy keys", wrk, ours, "rest", busy],
    ["bare node:http", wrk, await peer("bare", { BODY }), "rest", busy],
    ["bare node:http, writing together", wrk, await peer("bare", { BODY, TOGETHER: "1" }), "rest", busy],
    ["Better Auth", wrk, betterAuth, "rest", theirKeys],
    ["REST, distinct keys", wrk, ours, "rest", distinct],
    ["SELECT and UPDATE", wrk, await peer("plain", { DATABASE_URL: large.url }), "rest", distinct],
    ["REST, invalid keys", wrk, ours, "rest", "random"],
    ["REST, 100k distinct of 1M stored", wrk, ours, "rest", fewer],
    ["REST, 100k distinct of 100k stored", wrk, (await stage.service(small.url)).origin, "rest", fewer],
    ["gRPC, busy key", h2load, ours, message, 130],
    ["empty grpc-js handler", h2load, await peer("grpc-js"), message, 5],
    ["Connect, busy keys", wrk, ours, "connect", busy],
    ["empty connectNodeAdapter handler", wrk, await peer("connect"), "connect", busy],
    ["client, busy keys", inProcess, ours, "client", 100],
    ["one grpc-js call each, busy keys", inProcess, ours, "grpc", 100],
    ["one Connect call each, busy keys", inProcess, ours, "connect", 100],
    ["client, distinct keys", inProcess, ours, "client", 200_000],
    ["one grpc-js call each, distinct keys", inProcess, ours, "grpc", 200_000],
  ].filter(([name]) => new RegExp(flags.only).test(name));
}

/** The service's own count of all that it did not accept, as a second check on every response. */
async function failures({ metrics }) {
  const lines = (await (await fetch(metrics)).text()).split("\n");
  return lines.filter((line) =>
    /^strathon_auth_(database_errors_total|verifications_total\{outcome="(?!ok))/.test(line),
  );
}

let patience = Number(flags.patience) * 60_000;

/** On a shared host, a run from which over 5% was stolen is done again, whatever its result, while patience lasts. */
async function undisturbed(name, measure) {
  for (;;) {
    const startedAt = performance.now();
    const result = await withSteal(measure);
    console.error(`${name}: ${result.rate ? `${Math.round(result.rate)}/s, ` : ""}${percent(result.steal)} stolen`);
    // The usage writes that one contender leaves behind must not land on the next.
    await sleep(1500);
    if (result.steal <= 0.05 || patience <= 0) return result;
    patience -= performance.now() - startedAt;
  }
}

async function race(rows, service) {
  const results = new Map(rows.map(([name]) => [name, []]));
  // Round 0 warms up, and is not counted.
  for (let round = 0; round <= Number(flags.rounds); round++) {
    for (const [name, generate, origin, ...rest] of rows) {
      const before = await failures(service);
      const result = await undisturbed(`round ${round}, ${name}`, () =>
        generate(origin, Number(flags.seconds), ...rest),
      );
      if (!name.includes("invalid")) assert.deepEqual(await failures(service), before);
      if (round > 0) results.get(name).push(result);
    }
  }
  const of = (name, field) => results.get(name).map((result) => result[field]);
  const whole = (value) => Math.round(value).toLocaleString("en");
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
  printTable(
    ["Workload", "Against", "Target", "Measured", "Result"],
    TARGETS.filter(([ours, theirs]) => results.has(ours) && results.has(theirs)).map(([ours, theirs, least]) => {
      const ratio = median(of(ours, "rate")) / median(of(theirs, "rate"));
      return [ours, theirs, `${least}×`, `${ratio.toFixed(2)}×`, ratio >= least ? "met" : "missed"];
    }),
  );
}

const stage = await openStage();
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stage.close().then(() => process.exit(1)));
try {
  const [{ server_version }] = await stage.withSql("postgres", (sql) => sql`show server_version`);
  console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}, Postgres ${server_version}`);
  const large = await withSteal(() => stage.storeKeys("large", 1_000_000));
  console.log(
    `\nImport of 1M keys: ${large.importSeconds.toFixed(0)} s, peak RSS ${large.importMb} MB, ${percent(large.steal)} stolen`,
  );
  const small = await stage.storeKeys("small", 100_000);
  await stage.withSql(
    "large",
    (sql) =>
      sql`update strathon_auth.api_keys set revoked_at = now() where key_prefix = ${keyOf(999_999).slice(0, 12)}`,
  );
  await stage.withSql("postgres", (sql) => sql`checkpoint`);
  const service = await stage.service(large.url);

  await race(await contenders(stage, large, small, service), service);
  console.log(`\nPeak RSS of the service: ${megabytes(service.pid, "VmHWM")} MB`);

  const fresh = await stage.service(large.url);
  const sizes = [];
  while (sizes.length < 6)
    sizes.push(await wrk(fresh.origin, 10, "rest", "random").then(() => megabytes(fresh.pid, "VmRSS")));
  console.log(`RSS of a fresh service after each 10 s of invalid keys: ${sizes.join(", ")} MB`);
  const timing = await undisturbed("timing", () => measureTiming(service.origin, keyOf(999_999)));
  printTable(timing.header, timing.rows);
  console.log(`\n${percent(timing.steal)} stolen`);
} finally {
  await stage.close();
}
