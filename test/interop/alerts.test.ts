// The shipped Prometheus rules: promtool evaluates them, and a real service supplies the metrics that they read.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { metric } from "../support/metrics.js";
import { eventually, ROOT, run } from "../support/process.js";
import { http, startReplica } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { PATH } from "./tools.js";

const RULES = `${ROOT}examples/prometheus/alerts.yml`;
const rules = readFileSync(RULES, "utf8");

const UNAVAILABLE = 'verifications_total{outcome="unavailable"}';
const OK = 'verifications_total{outcome="ok"}';
const FAILED_CALLS = 'management_calls_total{rpc="CreateKey",outcome="unavailable"}';
const drops = (reason) => `cache_drops_total{reason="${reason}"}`;

/** A healthy replica with no traffic, in promtool's notation: one sample a minute, for half an hour. */
const IDLE = {
  up: "1x30",
  ready: "1x30",
  [OK]: "0x30",
  [UNAVAILABLE]: "0x30",
  cache_bytes: "0x30",
  cache_max_bytes: "100x30",
  [drops("full")]: "0x30",
  usage_lost_total: "0x30",
  database_errors_total: "0x30",
  audit_unsealed_age_seconds: "0x30",
  streams_failing: "0x30",
  audit_metrics_age_seconds: "3x30",
};
const POSTGRES_DOWN = { ready: "0x30", database_errors_total: "0+60x30", audit_metrics_age_seconds: "0+60x30" };
const allSeries = (values) => Object.fromEntries(Object.keys(IDLE).map((name) => [name, values]));

/** Each has what differs from IDLE, and all the alerts that fire in minute 20. */
const SCENARIOS = [
  ["no traffic", {}, []],
  ["healthy traffic", { [OK]: "0+6000x30", cache_bytes: "80x30", [drops("aged")]: "0+50x30" }, []],
  ["Postgres is down, with no traffic", POSTGRES_DOWN, ["NotReady"]],
  ["readiness comes and goes", { ready: "1 0 ".repeat(15).trim() }, ["NotReady"]],
  ["Postgres is back", { ready: "0x15 1x15" }, []],
  ["a replica cannot be scraped", { ...allSeries("_x30"), up: "0x30" }, ["ReplicaDown"]],
  ["one scrape fails", { up: "1x19 0 1x10" }, []],
  ["every replica has gone", allSeries("_x30"), ["NoReplicas"]],
  ["2% of verifications get 503", { [OK]: "0+980x30", [UNAVAILABLE]: "0+20x30" }, ["VerificationsUnavailable"]],
  ["0.1% of verifications get 503", { [OK]: "0+999x30", [UNAVAILABLE]: "0+1x30" }, []],
  ["the only verification gets 503", { [UNAVAILABLE]: "0x16 1x13" }, ["VerificationsUnavailable"]],
  ["the first management call gets 503", { [FAILED_CALLS]: "_x18 1x12" }, ["ManagementUnavailable"]],
  ["another management call gets 503", { [FAILED_CALLS]: "1x18 2x12" }, ["ManagementUnavailable"]],
  ["a management call got 503 long ago", { [FAILED_CALLS]: "1x30" }, []],
  ["the same, and one scrape failed since", { [FAILED_CALLS]: "1x9 stale 1x20" }, []],
  ["the cache is full, with no traffic", { cache_bytes: "87x30" }, ["CacheFull"]],
  ["the cache turns keys away", { [drops("full")]: "0+5x30" }, ["CacheFull"]],
  ["the cache displaces keys", { [drops("displaced")]: "0+5x30" }, ["CacheFull"]],
  ["the cache was full for a moment", { [drops("full")]: "0x17 5x12" }, []],
  ["usage was lost once", { usage_lost_total: "0x10 7x20" }, ["UsageLost"]],
  ["usage was lost long ago, and the replica restarted", { usage_lost_total: "7x15 0x15" }, []],
  ["writes keep failing while reads work", { database_errors_total: "0+60x30" }, ["QueriesFailing"]],
  ["one query failed", { database_errors_total: "0x17 1x12" }, []],
  ["sealing has stopped", { audit_unsealed_age_seconds: "0+60x30" }, ["SealingBehind"]],
  ["sealing catches up", { audit_unsealed_age_seconds: "0x17 90 150 1x10" }, []],
  ["a stream keeps failing", { streams_failing: "1x30" }, ["StreamsFailing"]],
  ["a stream has just failed", { streams_failing: "0x17 1x12" }, []],
  [
    "Postgres went down while sealing and a stream were behind",
    { ...POSTGRES_DOWN, audit_unsealed_age_seconds: "90x30", streams_failing: "1x30" },
    ["NotReady"],
  ],
  ["only the measurements fail", { audit_metrics_age_seconds: "0+60x30" }, ["AuditMetricsStale"]],
];

function toPromtoolTest([name, changes, firing]) {
  const input_series = Object.entries({ ...IDLE, ...changes }).map(([series, values]) => {
    const [, metricName, labels = ""] = /^(\w+)(?:\{(.*)\})?$/.exec(series);
    const prefix = metricName === "up" ? "" : "strathon_auth_";
    return { series: `${prefix}${metricName}{job="strathon-auth",instance="a:9464",${labels}}`, values };
  });
  const expr = 'count by (alertname) (ALERTS{alertstate="firing"})';
  const exp_samples = firing.map((alert) => ({ labels: `{alertname="StrathonAuth${alert}"}`, value: 1 }));
  return { name, interval: "1m", input_series, promql_expr_test: [{ expr, eval_time: "20m", exp_samples }] };
}

async function promtool(...args) {
  const { code, stdout, stderr } = await run("promtool", args, { env: { PATH } });
  expect(code, stdout + stderr).toBe(0);
}

test("Prometheus accepts the example configuration and its rules", () =>
  promtool("check", "config", `${ROOT}examples/prometheus/prometheus.yml`));

test("each situation fires its alerts and no others", async () => {
  // JSON is YAML too.
  const file = join(tempDir(), "tests.yml");
  writeFileSync(file, JSON.stringify({ rule_files: [RULES], tests: SCENARIOS.map(toPromtoolTest) }));
  await promtool("test", "rules", file);
});

test("every alert fires in some situation, and the docs say what to do about it", () => {
  const alerts = rules.match(/(?<=alert: StrathonAuth)\w+/g);
  expect(new Set(SCENARIOS.flatMap(([, , firing]) => firing))).toEqual(new Set(alerts));
  const page = readFileSync(`${ROOT}docs/monitoring.md`, "utf8");
  for (const alert of alerts) expect(page).toContain(`\`StrathonAuth${alert}\``);
});

test("a replica with no traffic has every metric that the rules read, and shows an outage in them", async () => {
  const link = await createLink((await createDatabase()).url);
  const service = await startReplica(link.url, { STRATHON_AUTH_METRICS_PORT: "0", STRATHON_AUTH_CACHE_MB: "7" });
  const [, port] = await service.says(/"metrics_port":(\d+)/);
  const { text } = await http(`http://127.0.0.1:${port}`, "GET", "/metrics");
  for (const name of new Set(rules.match(/strathon_auth_\w+/g))) expect(text).toContain(`# TYPE ${name} `);
  // `increase` sees a counter's first increment only if the counter was there before, at 0.
  for (const name of [UNAVAILABLE, drops("full"), drops("displaced"), "usage_lost_total"]) {
    expect(await metric(service, name), name).toBe(0);
  }
  expect(await metric(service, "cache_max_bytes")).toBe(7e6);
  const readyIs = (value) => eventually(async () => expect(await metric(service, "ready")).toBe(value), 30_000);
  const measurementAge = () => metric(service, "audit_metrics_age_seconds");
  await readyIs(1);

  link.silence();
  await readyIs(0);
  await eventually(async () => expect(await measurementAge()).toBeGreaterThan(6));
  expect(await metric(service, UNAVAILABLE)).toBe(0);

  expect((await service.rest("POST", "/v1/api_keys", { name: "refused" })).status).toBe(503);
  expect(await metric(service, FAILED_CALLS)).toBe(1);

  link.restore();
  link.cut();
  await readyIs(1);
  await eventually(async () => expect(await measurementAge()).toBeLessThan(5), 30_000);
}, 120_000);
