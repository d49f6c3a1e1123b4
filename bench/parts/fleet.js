// 100,000 keys in turn, so that none comes twice within a lease.
import { fillReceiver, keysUpTo, manage, warm } from "../keys.js";
import { wrk } from "../load.js";
import { comparePostgresCpu } from "../postgres-cpu.js";
import { bareServers } from "./busy.js";

export const FLEET = 100_000;

export async function startFleet(stage, env) {
  const keys = keysUpTo(FLEET);
  const service = await stage.service(await stage.storeKeys("fleet", FLEET), env);
  await warm(service, keys);
  return { service, file: stage.file("keys-fleet", keys.join("\n")) };
}

export async function startReleased(stage, env) {
  const released = await stage.releasedService(await stage.storeKeys("released", FLEET), env);
  await warm(released, keysUpTo(FLEET));
  return released;
}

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
      ["REST, a fleet, 0.2.0", wrk, released, "rest", file],
      ["SELECT and UPDATE", wrk, await stage.server("peers/plain.js", { DATABASE_URL: plainUrl }), "rest", file],
      ["REST, a fleet, with 10 revokes a second", wrkWithChurn, service, "rest", file],
    ],
    [
      ["REST, a fleet", "bare node:http"],
      ["REST, a fleet", "REST, a fleet, 0.2.0"],
      ["REST, a fleet", "SELECT and UPDATE"],
      ["REST, a fleet, with 10 revokes a second", "REST, a fleet"],
    ],
  );
}

/** What the cache cannot help with. */
export async function misses(stage, { race }) {
  const small = { STRATHON_AUTH_CACHE_MB: "5" };
  const released = await startReleased(stage, small);
  const { service, file } = await startFleet(stage, small);
  await race(
    [
      ["REST, 20 times the keys that fit", wrk, service, "rest", file],
      ["REST, 20 times the keys that fit, 0.2.0", wrk, released, "rest", file],
      ["REST, invalid keys", wrk, service, "rest", "random"],
      ["REST, invalid keys, 0.2.0", wrk, released, "rest", "random"],
    ],
    [
      ["REST, 20 times the keys that fit", "REST, 20 times the keys that fit, 0.2.0"],
      ["REST, invalid keys", "REST, invalid keys, 0.2.0"],
    ],
  );
}

export async function postgresCpu(stage) {
  const { service, file } = await startFleet(stage);
  const released = await startReleased(stage);
  await comparePostgresCpu(stage, "A fleet over REST", file, [service, "fleet"], [released, "released"]);
}
