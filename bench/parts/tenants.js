// A hosted product: 10,000 projects of 10 keys, each project under a monthly and a per-second limit.
import { fillTenants, keyOf, keysUpTo, manage, planOf, warm } from "../keys.js";
import { wrk } from "../load.js";
import { comparePostgresCpu } from "../postgres-cpu.js";
import { megabytes } from "../stats.js";

const KEYS = 100_000;
const PROJECTS = KEYS / 10;
const BUSY_PROJECTS = PROJECTS / 100;

/** Every other request comes from 1% of the projects. */
function skewedKeys() {
  const numbers = Array.from({ length: KEYS }, (_, n) => n + 1);
  const busy = numbers.filter((n) => n % PROJECTS < BUSY_PROJECTS);
  const quiet = numbers.filter((n) => n % PROJECTS >= BUSY_PROJECTS);
  return quiet.flatMap((n, index) => [keyOf(n), keyOf(busy[index % busy.length])]);
}

async function start(stage) {
  const keys = keysUpTo(KEYS);
  const today = await stage.service(await stage.storeKeys("tenants", KEYS, fillTenants));
  const released = await stage.releasedService(await stage.storeKeys("released_tenants", KEYS, fillTenants));
  for (const service of [today, released]) await warm(service, keys);
  return { today, released, inTurn: stage.file("keys-fleet", keys.join("\n")) };
}

let changes = 0;

/** wrk, while one project's plan changes each second. The changes begin one turn of all the keys ahead. */
async function wrkWithPlanChanges(origin, seconds, ...rest) {
  const calls = [];
  const change = () =>
    manage({ origin }, "PATCH", `/v1/projects/tenant-${(++changes * 7919) % PROJECTS}`, { limits: planOf(changes) });
  const timer = setInterval(() => calls.push(change()), 1000);
  await wrk(origin, 10, ...rest);
  const result = await wrk(origin, seconds, ...rest);
  clearInterval(timer);
  await Promise.all(calls);
  // So that the next contender does not pay for these changes.
  await warm({ origin }, keysUpTo(KEYS));
  return result;
}

export async function tenants(stage, { race }) {
  const { today, released, inTurn } = await start(stage);
  const skewed = stage.file("keys-skewed", skewedKeys().join("\n"));
  await race(
    [
      ["tenants, in turn", wrk, today, "rest", inTurn],
      ["tenants, in turn, 0.2.0", wrk, released, "rest", inTurn],
      ["tenants, skewed, 0.2.0", wrk, released, "rest", skewed],
      ["tenants, skewed", wrk, today, "rest", skewed],
      ["tenants, skewed, with a plan change each second", wrkWithPlanChanges, today, "rest", skewed],
    ],
    [
      ["tenants, in turn", "tenants, in turn, 0.2.0"],
      ["tenants, skewed", "tenants, skewed, 0.2.0"],
      ["tenants, skewed, with a plan change each second", "tenants, skewed"],
    ],
  );
  console.log(`\nPeak RSS: ${megabytes(today.pid, "VmHWM")} MB, and ${megabytes(released.pid, "VmHWM")} MB for 0.2.0`);
}

export async function tenantsPostgresCpu(stage) {
  const { today, released, inTurn } = await start(stage);
  await comparePostgresCpu(stage, "Tenants, in turn", inTurn, [today, "tenants"], [released, "released_tenants"]);
}
