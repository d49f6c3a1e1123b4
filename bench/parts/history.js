// Usage reports over a week in which every key was active in every hour.
import assert from "node:assert/strict";
import { keysUpTo, manage, PROJECT, warm } from "../keys.js";
import { wrk } from "../load.js";
import { median, printTable, whole } from "../stats.js";

async function fillHistory(sql) {
  // Building the index afterwards takes a fraction of the time.
  await sql`alter table strathon_auth.usage drop constraint usage_pkey`;
  await sql`
    insert into strathon_auth.usage (span, start, project_id, key_id, accepted, forbidden, limited, cost)
    select span, date_trunc(span, now(), 'UTC') - ago * ('1 ' || span)::interval, ${PROJECT}::uuid, id, floor(random() * 900), 1, 0, 1
    from (select 'day', generate_series(6, 0, -1) union all select 'hour', generate_series(167, 0, -1)) spans (span, ago),
      lateral (select id, ago as again from strathon_auth.api_keys union all select '00000000-0000-0000-0000-000000000000', ago order by 1) keys`;
  await sql`set maintenance_work_mem = '1GB'`;
  await sql`alter table strathon_auth.usage add primary key (span, start, project_id, key_id)`;
  await sql`vacuum analyze strathon_auth.usage`;
  await sql`checkpoint`;
  return (await sql`select pg_total_relation_size('strathon_auth.usage')::float8 as bytes`)[0].bytes;
}

async function medianMs(service, path, times, length) {
  const samples = [];
  for (let n = 0; n < times; n++) {
    const sentAt = performance.now();
    assert.equal((await manage(service, "GET", path)).data.filter(({ forbidden }) => forbidden > 0).length, length);
    samples.push(performance.now() - sentAt);
  }
  return median(samples).toFixed(1);
}

export async function history(stage) {
  const from = (hours) => `from=${new Date(Date.now() - hours * 3_600_000).toISOString()}`;
  const week = `${from(166)}&to=${new Date().toISOString()}`;
  const busiest = `/v1/usage/keys?${from(6 * 24)}&limit=100`;
  const rows = [];
  let service;
  for (const count of [100, 100_000]) {
    await stage.clear();
    const database = await stage.storeKeys(`history_${count}`, count);
    const bytes = await stage.withSql(database, fillHistory);
    service = await stage.service(database);
    const { id } = (await manage(service, "GET", "/v1/api_keys?limit=2")).api_keys[1];
    const length = (await manage(service, "GET", `/v1/usage?${week}`)).data.filter(({ forbidden }) => forbidden).length;
    assert.ok(length > 160);
    rows.push([
      whole(count),
      await medianMs(service, `/v1/usage?${week}`, 100, length),
      await medianMs(service, `/v1/usage?${week}&key_id=${id}`, 100, length),
      await medianMs(service, busiest, 3, 100),
      whole(bytes / 1e6),
    ]);
  }
  printTable(
    ["Active keys", "The project's week by the hour, ms", "One key's, ms", "The busiest 100 keys, ms", "Table MB"],
    rows,
  );

  const keys = keysUpTo(100_000);
  await warm(service, keys);
  const file = stage.file("keys-fleet", keys.join("\n"));
  const loads = [];
  for (const [name, reporting] of [
    ["alone", false],
    ["while that report runs without pause", true],
  ]) {
    let running = reporting;
    const reports = (async () => {
      while (running) await manage(service, "GET", busiest);
    })();
    const { rate, p50, p99 } = await wrk(service.origin, 5, "rest", file);
    running = false;
    await reports;
    loads.push([name, whole(rate), p50.toFixed(2), p99.toFixed(2)]);
  }
  printTable(["A fleet over REST", "Requests/s", "p50 ms", "p99 ms"], loads);
}
