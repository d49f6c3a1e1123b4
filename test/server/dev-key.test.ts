import { expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { cli } from "../support/process.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, DEV_KEY_ID, KEY_FORMAT, startReplica, startService } from "../support/service.js";

test("the runbook over REST, and the dev key stays revoked after a restart", async () => {
  const service = await startService();
  expect(service.stdout).toContain("the dev key is live");
  const { json: next, status, headers } = await service.rest("POST", "/v1/api_keys", { name: "production deploy" });
  expect([status, headers["cache-control"]]).toEqual([201, "no-store"]);
  expect(next.scopes).toEqual(["traces:write", "policies:read", "api_keys:read", "api_keys:write"]);
  expect((await service.rest("DELETE", `/v1/api_keys/${DEV_KEY_ID}`, undefined, next.key)).status).toBe(204);
  expect((await service.rest("GET", "/v1/api_keys")).status).toBe(401);
  expect((await service.rest("GET", "/v1/api_keys", undefined, next.key)).json.api_keys).toMatchObject([
    { id: next.id },
  ]);
  expect((await service.mint({ scopes: undefined }, next.key)).scopes).toEqual(["traces:write", "policies:read"]);

  await service.stop();
  const again = await startReplica(service.url);
  expect(await again.status(DEV_KEY)).toBe(401);
  expect(again.stdout).not.toContain('"warn"');
});

test.each(PROTOCOLS)("the runbook over %s", async (protocol) => {
  const rpc = rpcClient(protocol, (await startService()).origin);
  const { key, apiKey } = await rpc("CreateKey", { name: "production deploy" }, DEV_KEY);
  expect(await rpc("RevokeKey", { id: DEV_KEY_ID }, key)).toEqual({ code: "ok" });
  expect(await rpc("ListKeys", {}, DEV_KEY)).toEqual({ code: "unauthenticated", message: "Invalid API key" });
  expect((await rpc("ListKeys", {}, key)).apiKeys).toMatchObject([{ id: apiKey.id }]);
  expect((await rpc("CreateKey", { name: "next" }, key)).key).toMatch(KEY_FORMAT);
});

test("without the flag there is no key, and bootstrap mints the first", async () => {
  const service = await startService({ STRATHON_SEED_DEV_KEY: "" });
  expect(service.stdout).toContain("strathon-auth bootstrap");
  expect(await service.status(DEV_KEY)).toBe(401);

  const { stdout, stderr, code } = await cli(["bootstrap"], service.env);
  expect({ stdout, stderr, code }).toEqual({
    stdout: expect.stringMatching(/^stra_[\w-]{43}\n$/),
    stderr: expect.stringMatching(/^Using DATABASE_URL, \S+\.\n$/),
    code: 0,
  });
  expect((await service.verify(stdout.trim())).json.scopes).toEqual(["*"]);
  expect((await service.rest("GET", "/v1/audit/events", undefined, stdout.trim())).json.data).toMatchObject([
    { action: "api_key.create", actor: { type: "system", id: "bootstrap" } },
  ]);
});

test("bootstrap mints in the named project, if it is there", async () => {
  const service = await startService();
  const project = await service.project(["traces:write"]);
  const { stdout } = await cli(["bootstrap", "--project", project.slug], service.env);
  expect((await service.verify(stdout.trim())).json.project_id).toBe(project.id);
  await service.rest("DELETE", `/v1/projects/${project.slug}`);
  expect(await cli(["bootstrap", "--project", project.slug], service.env)).toMatchObject({ code: 4, stdout: "" });
});

test("cloud mode never seeds the dev key, and refuses one that is there", async () => {
  const { url, sql } = await createDatabase();
  const cloud = await startReplica(url, { STRATHON_MODE: "cloud" });
  expect(await sql`select from strathon_auth.api_keys`).toHaveLength(0);
  expect(await (await startReplica(url)).status(DEV_KEY)).toBe(200);
  expect(await cloud.verify(DEV_KEY)).toMatchObject({ status: 401, json: { detail: "Invalid API key" } });
});
