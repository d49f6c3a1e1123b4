// Runs the docs' examples as they are written, with only the ports changed.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { eventually, must, start } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, startReplica, startService } from "../support/service.js";
import { blocks, PATH } from "./tools.js";

async function runShellExamples(page, pattern, prepare = async () => ({})) {
  const service = await startService();
  const script = blocks(page, "sh")
    .filter((text) => pattern.test(text))
    .join("")
    .replaceAll("localhost:4318", `127.0.0.1:${service.port}`);
  const { edit = (text) => text, env } = await prepare(service);
  const output = await must("bash", ["-euo", "pipefail", "-c", edit(script)], {
    env: { PATH, STRATHON_ENDPOINT: service.origin, ...env },
  });
  return { service, output };
}

test("the README's curl examples mint, use, list and revoke a key", async () => {
  const { output } = await runShellExamples("README.md", /^curl /m);
  expect(output).toMatch(/"key":"stra_[\w-]{43}".*"lease_ms":\d+.*"api_keys":\[.*\{"detail":"Invalid API key"\}$/s);
});

test("the runbooks that retire the dev key and rotate a key, whose reader can then administer everything", async () => {
  const then = `npx strathon-auth projects create --name Acme --slug acme > /dev/null
    npx strathon-auth keys revoke "first key" --project acme
    npx strathon-auth audit list --project acme`;
  const { service, output } = await runShellExamples("docs/rotation.md", /^(?!.*leaked)/s, async () => ({
    edit: (script) => script + then,
  }));
  expect(output).toMatch(/Invalid API key.*name +ingest.*api_key.revoke.*\(admin\)/s);
  expect(await service.status(DEV_KEY)).toBe(401);
  const live = await service.sql`select name from strathon_auth.api_keys where revoked_at is null order by created_at`;
  expect(live.map(({ name }) => name)).toEqual(["admin", "ingest"]);
});

test("the leak runbook", async () => {
  const keys = [];
  const { service, output } = await runShellExamples("docs/rotation.md", /leaked/, async (service) => {
    const { api_key } = await service.project(["*"], "acme");
    keys.push(api_key, (await service.mint({ name: "back door" }, api_key)).key);
    const file = join(tempDir(), "leak.txt");
    writeFileSync(file, `+export KEY="${api_key}"\n`);
    return { edit: (script) => script.replaceAll("leak.txt", file), env: { STRATHON_API_KEY: DEV_KEY } };
  });
  expect(output).toMatch(/project +acme.*back door.*: live.*exit code 6.*back door.*: revoked just now.*exit code 6/s);
  expect(await Promise.all(keys.map((key) => service.status(key)))).toEqual([401, 401]);
});

test("the API reference's call in another project", async () => {
  expect((await runShellExamples("docs/api.md", /Strathon-Project/)).output).toMatch(/"api_keys":.*"name":"first key"/);
});

test("the command line's first example", async () => {
  const { service, output } = await runShellExamples("docs/cli.md", /checkout/);
  expect([output.includes("checkout agent"), await service.status(output.split("\n")[0])]).toEqual([true, 401]);
});

test("the command line's examples for billing", async () => {
  const { output } = await runShellExamples("docs/cli.md", /adjust/, async () => ({
    env: { STRATHON_API_KEY: DEV_KEY },
  }));
  expect(output).toMatch(/105000 per month \(anchor 2027-01-31T00:00:00Z\).*"plan":"team".*project_id,project_slug/s);
});

test("the billing guide prints what its comments say, and gives no customer a key that can write", async () => {
  const database = await createDatabase();
  const setClock = await stopClock(database, "2027-01-31T09:30:05Z");
  const service = await startReplica(database.url, { STRATHON_AUTH_PERIOD_DAYS: "3650" });
  const examples = blocks("docs/billing.md", "sh");
  // The script waits before each invoice, while the test ends a month.
  const script = examples
    .map((text) => (text.includes("/periods") ? `echo invoice >&2; read -ru 3\n${text}` : text))
    .join("")
    .replaceAll("localhost:4318", `127.0.0.1:${service.port}`);
  const shell = start("bash", ["-euo", "pipefail", "-c", `exec 3<&0 </dev/null\n${script}`], {
    env: { PATH, STRATHON_ENDPOINT: service.origin },
    input: null,
  });
  for (const [index, month] of ["03", "04", "05", "06"].entries()) {
    await shell.says(new RegExp(`(invoice\\n){${index + 1}}`));
    const now = `2027-${month}-01T00:01:00Z`;
    await setClock(now);
    const due = () => database.sql`select from strathon_auth.limit_periods where not closed and ends_at < ${now}`;
    await eventually(async () => expect(await due()).toHaveLength(0));
    shell.child.stdin.write("\n");
  }
  const { code, stdout, stderr } = await shell.exited;
  const promised = [...examples.join("").matchAll(/(?:^| {3})# (.*)$/gm)].map(([, line]) => line);
  expect([code, stdout.split(/\r?\n/).filter(Boolean)], stderr).toEqual([0, promised]);
  const held = await database.sql`
    select distinct unnest(scopes) as scope from strathon_auth.api_keys where project_id <> ${DEFAULT_PROJECT} order by 1`;
  expect(held.map(({ scope }) => scope)).toEqual(["api_keys:read", "traces:write"]);
});

test("the recipes for limits", async () => {
  const { output } = await runShellExamples("docs/limits.md", /./);
  expect(output).toMatch(/0 of 1000000 per month.*ratelimit: "project-total";r=4960.*limits +10000 in total/s);
});

test("the API reference's verifications, with curl and buf curl", async () => {
  const { output } = await runShellExamples("docs/api.md", /buf curl|v1\/verify/);
  expect(output).toMatch(new RegExp(`"project_id":"${DEFAULT_PROJECT}".*"projectId": "${DEFAULT_PROJECT}"`, "s"));
});

test("the recipe that passes the header on", async () => {
  expect((await runShellExamples("docs/receivers/other-languages.md", /^curl /)).output).toContain(
    `"project_id":"${DEFAULT_PROJECT}"`,
  );
});
