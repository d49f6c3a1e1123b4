import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { metric } from "../support/metrics.js";
import { cli, ROOT } from "../support/process.js";
import { startService } from "../support/service.js";

test("the package's version shows in --version, the first log line and a metric", async () => {
  const { version } = JSON.parse(readFileSync(`${ROOT}package.json`, "utf8"));
  const service = await startService({ STRATHON_AUTH_METRICS_PORT: "0" });
  expect((await cli(["--version"])).stdout).toBe(`${version}\n`);
  expect(JSON.parse(service.stdout.split("\n")[0])).toMatchObject({ version });
  expect(await metric(service, `build_info{version="${version}"}`)).toBe(1);
});
