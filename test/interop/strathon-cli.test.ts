import { beforeAll, expect, test } from "vitest";
import { must, run } from "../support/process.js";
import { DEV_KEY, randomKey, startService } from "../support/service.js";
import { PATH } from "./tools.js";

let service = null;
let env = null;

beforeAll(async () => {
  service = await startService();
  env = { PATH, STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY, COLUMNS: "200", NO_COLOR: "1" };
});

test("the Strathon CLI", async () => {
  const strathon = (line) => must("strathon", line.split(" "), { env });
  const keyIn = (text) => /stra_[\w-]{43}/.exec(text)[0];
  const first = keyIn(await strathon("keys create --name agent --scope traces:write --expires-at 2999-01-01T00:00:00"));
  const [{ id, name }] = JSON.parse(await strathon("keys list --json"));
  expect([name, await strathon("keys list")]).toEqual(["agent", expect.stringContaining(first.slice(0, 12))]);
  const second = keyIn(await strathon(`keys rotate ${id}`));
  await strathon(`keys revoke ${id} --yes`);
  expect([await service.status(first), await service.status(second)]).toEqual([401, 200]);

  expect(await service.status(keyIn(await strathon("projects create --name Acme --slug acme")))).toBe(200);
  expect(await strathon("projects list")).toMatch(/acme.*Acme/);
  expect(await strathon("audit list")).toContain("api_key.rotate");
  expect(JSON.parse(await strathon("audit list --action api_key.revoke --limit 1 --json"))).toMatchObject([
    { resource: { id } },
  ]);
  const refused = await run("strathon", ["keys", "list"], { env: { ...env, STRATHON_API_KEY: randomKey() } });
  expect(refused.stderr).toBe("Error 401: Invalid API key\n");
});
