// Backing up and restoring 1,000,000 keys, with the commands as a user runs them.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { statSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { printTable } from "../stats.js";

const KEYS = 1_000_000;
const MAIN = fileURLToPath(new URL("../../dist/src/cli/main.js", import.meta.url));
// Linux counts the parent's memory in a child's `maxRSS`, but not in its VmHWM.
const REPORT_PEAK = `process.on("exit", () => console.log(require("node:fs").readFileSync("/proc/self/status", "utf8")))`;

export async function backup(stage) {
  const source = await stage.storeKeys("backup", KEYS);
  const targetUrl = await stage.createDatabase("restored");
  const sourceUrl = targetUrl.replace("/restored?", `/${source}?`);
  const [file, reporter] = [stage.file("auth.backup", ""), stage.file("report-peak.cjs", REPORT_PEAK)];
  const rows = [];
  for (const [command, url] of Object.entries({ backup: sourceUrl, restore: targetUrl })) {
    const startedAt = performance.now();
    const { stdout } = await promisify(execFile)(process.execPath, ["--require", reporter, MAIN, command, file], {
      env: { DATABASE_URL: url },
    });
    const seconds = (performance.now() - startedAt) / 1000;
    const peakBytes = 1024 * Number(/VmHWM:\s*(\d+)/.exec(stdout)[1]);
    rows.push([command, seconds.toFixed(1), (statSync(file).size / 1e6).toFixed(0), (peakBytes / 1e6).toFixed(0)]);
  }
  const [{ count }] = await stage.withSql("restored", (sql) => sql`select count(*)::int from strathon_auth.api_keys`);
  assert.equal(count, KEYS);
  printTable(["1,000,000 keys", "Seconds", "File, MB", "Peak RSS, MB"], rows);
}
