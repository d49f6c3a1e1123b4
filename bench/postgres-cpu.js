// Counts all that Postgres does from the first request until the last one's usage is in the totals.
import { setTimeout as sleep } from "node:timers/promises";
import { wrk } from "./load.js";
import { printTable, whole } from "./stats.js";

const SUSTAINED_SECONDS = 60;

async function measure(stage, file, [{ origin, pid }, database]) {
  const inDatabase = (work) => stage.withSql(database, work);
  stage.runOnly(pid);
  await sleep(1500);
  await inDatabase((sql) => sql`truncate strathon_auth.usage_log`);
  const before = stage.postgresCpuSeconds();
  const { count, rate } = await wrk(origin, SUSTAINED_SECONDS, "rest", file);
  do await sleep(3000);
  while ((await inDatabase((sql) => sql`select from strathon_auth.usage_log limit 1`)).length > 0);
  return { rate, micros: ((stage.postgresCpuSeconds() - before) * 1e6) / count };
}

/** `today` and `released` are each a service and the name of its database. */
export async function comparePostgresCpu(stage, title, file, today, released) {
  const ours = await measure(stage, file, today);
  const theirs = await measure(stage, file, released);
  const row = (name, { rate, micros }) => [
    name,
    whole(rate),
    micros.toFixed(1),
    `${(micros / theirs.micros).toFixed(2)}×`,
  ];
  printTable([title, "Requests/s", "Postgres CPU µs a request", "Ratio"], [row("Today", ours), row("0.2.0", theirs)]);
}
