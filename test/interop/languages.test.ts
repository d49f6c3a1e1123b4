import { beforeAll, expect, test } from "vitest";
import { freePort, must, ROOT, run } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, randomKey, startService } from "../support/service.js";
import { PATH } from "./tools.js";

let service = null;
let env = null;

beforeAll(async () => {
  service = await startService();
  env = { PATH, STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY, COLUMNS: "200", NO_COLOR: "1" };
});

test("Python, with grpcio", async () => {
  const cwd = `${ROOT}examples/python`;
  await must("./generate.sh", [], { env, cwd });
  expect((await must("python", ["main.py"], { env, cwd })).trim().split("\n")).toEqual([
    "created: from Python",
    "listed: from Python",
    "wrong scope: 403 missing required scope: audit:read",
    `verified: 200 ${DEFAULT_PROJECT}`,
    `from the lease: 200 ${DEFAULT_PROJECT}`,
    "revoked: 401 Invalid API key",
    "revoked again: NOT_FOUND",
  ]);

  const header = `Bearer ${(await service.mint()).key}`;
  const leased = `
import grpc, check
checker = check.Checker(grpc.insecure_channel("127.0.0.1:${service.port}"))
print(checker.check("${header}") is checker.check("${header}"))
try: check.Checker(grpc.insecure_channel("127.0.0.1:${await freePort()}")).check("${header}")
except check.Refused as refusal: print(refusal.status)`;
  expect(await must("python", ["-c", leased], { env, cwd })).toBe("True\n503\n");
});

test("Go, with connect-go", async () => {
  const cwd = `${ROOT}examples/go`;
  await must("npx", ["buf", "generate"], { env, cwd });
  await must("go", ["vet", "."], { env, cwd });
  expect((await must("go", ["run", "."], { env, cwd })).trim().split("\n")).toEqual([
    "created: from Go",
    "listed: from Go",
    "wrong scope: permission_denied: missing required scope: audit:read",
    `verified: ${DEFAULT_PROJECT}`,
    "revoked: unauthenticated: Invalid API key",
    "revoked again: not_found",
  ]);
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
