// 100,000 keys in turn, so that none comes twice within a lease.
import { setTimeout as sleep } from "node:timers/promises";
import { fillReceiver, keysUpTo, manage, warm } from "../keys.js";
import { inProcess, wrk } from "../load.js";
import { printTable, whole } from "../stats.js";
import { bareServers } from "./busy.js";

const FLEET = 100_000;
const SUSTAINED_SECONDS = 60;

export async function startFleet(stage, env) {
  const keys = keysUpTo(FLEET);
  const service = await stage.service(await stage.storeKeys("fleet", FLEET), env);
  await warm(service, keys);
  return { service, file: stage.file("keys-fleet", keys.join("\n")) };
}

const startReleased = async (stage) => stage.releasedService(await stage.storeKeys("released", FLEET));

/** wrk, while ten keys a second are minted and revoked. The changes begin one turn of the fleet ahead. */
async function wrkWithChurn(origin, seconds, ...rest) {
  const changes = [];
  const change = async () => {
    const { id } = await manage({ origin }, "POST", "/v1/api_keys", { name: "churn" });
    await manage({ origin }, "DELETE", `/v1/api_keys/${id}`);
  };
  const timer = setInterval(() => changes.push(change()), 100);
  await wrk(origin, 5, ...rest);
  const result = await wrk(origin, seconds, ...rest);
  clearInterval(timer);
  await Promise.all(changes);
  // So that the next contender does not pay for these changes.
  await warm({ origin }, keysUpTo(FLEET));
  return result;
}

export async function fleet(stage, { race }) {
  const plainUrl = await stage.createDatabase("plain");
  await stage.withSql("plain", (sql) => fillReceiver(sql, FLEET));
  const released = await startReleased(stage);
  const { service, file } = await startFleet(stage);
  const [bare] = await bareServers(stage, service);
  await race(
    [
      ["REST, a fleet", wrk, service, "rest", file],
      ["bare node:http", wrk, bare, "rest", file],
      ["REST, a fleet, 0.1.0", wrk, released, "rest", file],
      ["SELECT and UPDATE", wrk, await stage.server("peers/plain.js", { DATABASE_URL: plainUrl }), "rest", file],
      ["REST, a fleet, with 10 revokes a second", wrkWithChurn, service, "rest", file],
      ["client, a fleet", inProcess, service, "client", FLEET],
      ["one grpc-js call each, a fleet", inProcess, service, "grpc", FLEET],
    ],
    [
      ["REST, a fleet", "bare node:http"],
      ["REST, a fleet", "REST, a fleet, 0.1.0"],
      ["REST, a fleet", "SELECT and UPDATE"],
      ["REST, a fleet, with 10 revokes a second", "REST, a fleet"],
      ["client, a fleet", "one grpc-js call each, a fleet"],
    ],
  );
}

/** What the cache cannot help with. */
export async function misses(stage, { race }) {
  const released = await startReleased(stage);
  const { service, file } = await startFleet(stage, { STRATHON_AUTH_CACHE_MB: "5" });
  await race(
    [
      ["REST, 20 times the keys that fit", wrk, service, "rest", file],
      ["REST, a fleet, 0.1.0", wrk, released, "rest", file],
      ["REST, invalid keys", wrk, service, "rest", "random"],
      ["REST, invalid keys, 0.1.0", wrk, released, "rest", "random"],
    ],
    [
      ["REST, 20 times the keys that fit", "REST, a fleet, 0.1.0"],
      ["REST, invalid keys", "REST, invalid keys, 0.1.0"],
    ],
  );
}

/** Counts all that Postgres does from the first request until the last one's usage is in the totals. */
export async function postgresCpu(stage) {
  const hasLog = () =>
    stage.withSql("fleet", async (sql) => (await sql`select from strathon_auth.usage_log limit 1`).length > 0);
  async function measure({ origin }, file, isPending) {
    const before = stage.postgresCpuSeconds();
    const { count, rate } = await wrk(origin, SUSTAINED_SECONDS, "rest", file);
    do await sleep(3000);
    while (await isPending());
    return { rate, micros: ((stage.postgresCpuSeconds() - before) * 1e6) / count };
  }
  const { service, file } = await startFleet(stage);
  await sleep(1500);
  await stage.withSql("fleet", (sql) => sql`truncate strathon_auth.usage_log`);
  const ours = await measure(service, file, hasLog);
  await stage.clear();
  const theirs = await measure(await startReleased(stage), file, () => false);
  const row = (name, { rate, micros }) => [
    name,
    whole(rate),
    micros.toFixed(1),
    `${(micros / theirs.micros).toFixed(2)}×`,
  ];
  printTable(
    ["A fleet over REST", "Requests/s", "Postgres CPU µs a request", "Ratio"],
    [row("Today", ours), row("0.1.0", theirs)],
  );
}
