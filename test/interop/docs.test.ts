// Runs the docs' examples as they are written, with only the ports changed.
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { freePort, must, ROOT, start } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, http, startService } from "../support/service.js";
import { accepting, PATH } from "./tools.js";

function blocks(page, language) {
  const fence = new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, "gm");
  return [...readFileSync(ROOT + page, "utf8").matchAll(fence)].map(([, text]) => text);
}

async function runShellExamples(page, pattern) {
  const service = await startService();
  const script = blocks(page, "sh")
    .filter((text) => pattern.test(text))
    .join("")
    .replaceAll("localhost:4318", `127.0.0.1:${service.port}`);
  const output = await must("bash", ["-euo", "pipefail", "-c", script], {
    env: { PATH, STRATHON_ENDPOINT: service.origin },
  });
  return { service, output };
}

test("the README's curl examples mint, use, list and revoke a key", async () => {
  const { output } = await runShellExamples("README.md", /^curl /m);
  expect(output).toMatch(/"key":"stra_[\w-]{43}".*"lease_ms":\d+.*"api_keys":\[.*\{"detail":"Invalid API key"\}$/s);
});

test("the rotation runbook", async () => {
  const { service, output } = await runShellExamples("docs/rotation.md", /./);
  expect(output).toMatch(/Invalid API key.*name +ingest/s);
  expect(await service.status(DEV_KEY)).toBe(401);
  const live = await service.sql`select name from strathon_auth.api_keys where revoked_at is null order by created_at`;
  expect(live.map(({ name }) => name)).toEqual(["production deploy", "ingest"]);
});

test("the recipes for limits", async () => {
  const { output } = await runShellExamples("docs/limits.md", /./);
  expect(output).toMatch(/0 of 1000000 per month.*ratelimit: "total";r=4960.*limits +10000 in total/s);
});

test("the API reference's buf curl", async () => {
  expect((await runShellExamples("docs/api.md", /buf curl/)).output).toContain(`"projectId": "${DEFAULT_PROJECT}"`);
});

const receivers = ["README.md", "docs/receivers.md"].flatMap((page) =>
  blocks(page, "js")
    .filter((text) => text.includes("3000"))
    .map((text, index) => [page, index, text]),
);

test("the docs show five receivers", () => expect(receivers).toHaveLength(5));

test.each(receivers)("the receiver in %s, number %i", async (_page, _index, text) => {
  const [service, port] = [await startService(), await freePort()];
  const args = ["--input-type=module", "-e", text.replace("3000", port)];
  await accepting(port, start(process.execPath, args, { env: { STRATHON_ENDPOINT: service.origin } }));
  const path = text.includes("connectNodeAdapter") ? "/strathon.auth.v1.ProjectService/GetProject" : "/v1/traces";
  const send = (key) =>
    http(`http://127.0.0.1:${port}`, "POST", path, { key, body: {}, headers: { "content-type": "application/json" } });
  expect(await send((await service.mint()).key)).toMatchObject({
    status: 200,
    text: expect.stringContaining(DEFAULT_PROJECT),
  });
  expect([(await send()).status, (await send((await service.mint({ scopes: ["a:b"] })).key)).status]).toEqual([
    401, 403,
  ]);
});
