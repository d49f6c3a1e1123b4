// 10,000 projects with 13 months of periods: exporting one month, and the moment when all their months end.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { ADMIN, fillTenants, keyOf, keysUpTo, warm } from "../keys.js";
import { wrk } from "../load.js";
import { median, printTable, whole } from "../stats.js";

const KEYS = 100_000;
const PROJECTS = KEYS / 10;
const SECONDS = 6;

async function fillPeriods(sql, count) {
  await fillTenants(sql, count);
  await sql`
    insert into strathon_auth.limit_periods (project_id, meter_id, per, starts_at, ends_at, amount, used, closed)
    select project_id, project_id, 'month', date_trunc('month', now() - n * interval '1 month', 'UTC'),
      date_trunc('month', now() - (n - 1) * interval '1 month', 'UTC'), 1000000000, 1 + random() * 1000000, true
    from generate_series(13, 1, -1) n, strathon_auth.project_limits`;
  await sql`vacuum analyze`;
}

async function exportLastMonth({ origin }) {
  const now = new Date();
  const [from, to] = [-1, 0].map((n) => new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() + n)).toISOString());
  const startedAt = performance.now();
  const response = await fetch(
    `${origin}/v1/usage/periods?all_projects=true&per=month&format=csv&from=${from}&to=${to}`,
    {
      headers: { authorization: `Bearer ${ADMIN}` },
    },
  );
  assert.equal((await response.text()).trim().split("\n").length, 1 + PROJECTS);
  return performance.now() - startedAt;
}

/** Anchors every project's month on one moment, and ends the running ones then. */
function endMonthsAt(sql, moment) {
  return sql.begin(async (tx) => {
    await tx`
      insert into strathon_auth.limit_schedules
      select project_id, 'month', ${moment}, 'Europe/Berlin', ${moment} from strathon_auth.project_limits`;
    await tx`update strathon_auth.limit_counters set resets_at = ${moment} where per = 'month'`;
    await tx`update strathon_auth.limit_periods set ends_at = ${moment} where not closed`;
  });
}

/** Says how long after the moment the last period was closed. */
async function untilClosed(sql, moment) {
  const isOpen = () => sql`select from strathon_auth.limit_periods where not closed and ends_at = ${moment} limit 1`;
  while ((await isOpen()).length > 0) {
    assert.ok(Date.now() - moment < 60_000, "the periods did not close");
    await sleep(200);
  }
  return Date.now() - moment;
}

/** Verifies one key after another beside the load, and gives the longest time that any took. */
async function slowestDuring({ origin }, work) {
  let [slowest, isDone] = [0, false];
  const result = work.finally(() => {
    isDone = true;
  });
  for (let n = 0; !isDone; n++) {
    const startedAt = performance.now();
    const response = await fetch(`${origin}/v1/verify`, {
      headers: { authorization: `Bearer ${keyOf(1 + ((n * 7919) % KEYS))}` },
    });
    assert.equal(response.status, 200, await response.text());
    slowest = Math.max(slowest, performance.now() - startedAt);
    await sleep(5);
  }
  return { ...(await result), slowest };
}

export async function billing(stage) {
  const service = await stage.service(await stage.storeKeys("billing", KEYS, fillPeriods));
  const keys = keysUpTo(KEYS);
  await warm(service, keys);
  const file = stage.file("keys-fleet", keys.join("\n"));
  const underLoad = (seconds = SECONDS) => slowestDuring(service, wrk(service.origin, seconds, "rest", file));
  const exportTimes = async () => [
    await exportLastMonth(service),
    await exportLastMonth(service),
    await exportLastMonth(service),
  ];

  const idle = await exportTimes();
  await underLoad();
  const calm = await underLoad();
  const [exporting, busy] = await Promise.all([underLoad(), exportTimes()]);
  const moment = new Date(Math.ceil(Date.now() / 1000 + 2) * 1000);
  const [ending, closedMs] = await stage.withSql("billing", async (sql) => {
    await endMonthsAt(sql, moment);
    await sleep(Math.max(0, moment - Date.now() - 1000));
    return Promise.all([underLoad(10), untilClosed(sql, moment)]);
  });

  const row = (name, { rate, p99, slowest }) => [name, whole(rate), p99.toFixed(1), whole(slowest)];
  printTable(
    ["Tenants in turn", "Requests/s", "p99 ms", "Slowest probe ms"],
    [row("With nothing else", calm), row("With three exports", exporting), row("While every month ends", ending)],
  );
  console.log(`\nOne month's CSV: ${whole(median(idle))} ms idle, and ${whole(median(busy))} ms under that load`);
  console.log(`All periods were closed ${whole(closedMs)} ms after their end`);
}
