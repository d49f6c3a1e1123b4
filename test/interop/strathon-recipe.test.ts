// Runs the recipe in docs/moving-from-strathon.md, as it is written, inside a stand-in for a Strathon receiver.
import { appendFileSync, cpSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { freePort, must, ROOT, start } from "../support/process.js";
import { DEFAULT_PROJECT, http, startService, UNKNOWN_ID } from "../support/service.js";
import { accepting, blocks, PATH } from "./tools.js";

const [RECIPE] = blocks("docs/moving-from-strathon.md", "python");
const ONLY_AUTHENTICATED_REPLACED = `
from strathon_auth import Failure, Verifier
verifier = Verifier()
async def _authenticated(request, session, authorization, x_project_id=None):
    try:
        return await verifier.verify_async(authorization)
    except Failure as failure:
        raise HTTPException(failure.status) from failure
`;
const RESET = "/v1/auth/admin-reset-password";
const SCOPES = ["traces:write", "traces:read", "policies:read"];

/** Gives a key that both the service and the receiver's own table know, as after an import. */
async function setUp(recipe, settings = {}) {
  const [service, port, cwd] = [await startService(), await freePort(), tempDir()];
  const { id, key } = await service.mint({ scopes: SCOPES, ...settings });
  cpSync(`${ROOT}test/interop/strathon-receiver`, cwd, { recursive: true });
  appendFileSync(join(cwd, "deps.py"), recipe);
  const env = {
    PATH,
    PYTHONPATH: `${ROOT}clients/python/src`,
    STRATHON_ENDPOINT: service.origin,
    KEY_IN_OLD_TABLE: key,
  };
  await accepting(port, start("python", ["-m", "uvicorn", "main:app", "--port", String(port)], { env, cwd }));
  const origin = `http://127.0.0.1:${port}`;
  const ask = (method, path, options = { key }) => http(origin, method, path, options);
  const post = async (path, options) => (await ask("POST", path, options)).status;
  return { service, id, key, origin, ask, post };
}

/** Starts Strathon's own SDK, which polls at once, and says what becomes of a tool call. */
async function toolCall(origin, key, failClosed = "False") {
  const code = `
import os
from strathon.policy.halt_enforcer import HaltEnforcer
halts = HaltEnforcer("${origin}", os.environ["KEY"], fail_closed=${failClosed})
halts.refresh()
try:
    print("halted" if halts.check_halt({"name": "tool", "attrs": {}}).is_halt else "runs")
except Exception as error:
    print(type(error).__name__)`;
  return (await must("python", ["-c", code], { env: { PATH, KEY: key } })).trim();
}

test("replacing only _authenticated lets a revoked key in, sets no tenant, and lets a spent limit hide a halt", async () => {
  const { service, id, key, origin, ask, post } = await setUp(ONLY_AUTHENTICATED_REPLACED, {
    limits: [{ amount: 1, per: "total" }],
  });
  expect((await ask("GET", "/v1/traces")).json).toEqual({ tenant: null });
  expect(await toolCall(origin, key)).toBe("runs");
  await service.rest("DELETE", `/v1/api_keys/${id}`);
  expect([await post("/v1/traces"), await post(RESET)]).toEqual([401, 200]);
});

test("the recipe refuses a revoked key on every route, however the header is spelt", async () => {
  const { service, id, key, post } = await setUp(RECIPE);
  expect([await post("/v1/traces"), await post(RESET)]).toEqual([200, 200]);
  await service.rest("DELETE", `/v1/api_keys/${id}`);
  for (const authorization of [`Bearer ${key}`, `bEARER \t ${key}`, key]) {
    const options = { headers: { authorization } };
    expect([await post("/v1/traces", options), await post(RESET, options)]).toEqual([401, 401]);
  }
});

test("the receiver still sets its tenant, and still handles dashboard sessions", async () => {
  const { service, id, ask } = await setUp(RECIPE);
  expect((await ask("POST", "/v1/traces")).json).toMatchObject({
    caller: { key_id: id, project_id: DEFAULT_PROJECT, scopes: SCOPES },
    tenant: DEFAULT_PROJECT,
  });
  const project = await service.project(["traces:write"]);
  expect((await ask("POST", "/v1/traces", { key: project.api_key })).json.tenant).toBe(project.id);
  const session = { key: "dashboard-session", headers: { "x-project-id": UNKNOWN_ID } };
  expect((await ask("GET", "/v1/traces", session)).json).toEqual({ tenant: UNKNOWN_ID });
});

test("only POST /v1/traces is charged, once, and halts still arrive when the limit is spent", async () => {
  const { service, key, origin, ask, post } = await setUp(RECIPE, { limits: [{ amount: 2, per: "total" }] });
  async function expectFreeRoutesToPass() {
    for (const path of ["/v1/traces", "/v1/policies"]) expect((await ask("GET", path)).status).toBe(200);
    expect([await post(RESET), await toolCall(origin, key)]).toEqual([200, "halted"]);
  }
  await expectFreeRoutesToPass();
  expect([await post("/v1/traces"), await post("/v1/traces?a=b"), await post("/v1/traces")]).toEqual([200, 200, 429]);
  await expectFreeRoutesToPass();

  const reader = await service.mint({ scopes: ["traces:read"], limits: [{ amount: 1, per: "total" }] });
  expect([await post("/v1/traces", { key: reader.key }), await service.status(reader.key)]).toEqual([403, 200]);
});

test("an allow-list is enforced, and fails closed on a route that does not pass the address on", async () => {
  const { service, post } = await setUp(RECIPE, { allowed_ips: ["127.0.0.0/8"] });
  const { key } = await service.mint({ allowed_ips: ["192.0.2.1"] });
  expect([await post("/v1/traces"), await post("/v1/traces", { key }), await post(RESET)]).toEqual([200, 403, 403]);
});

test("in an outage the receiver answers 503, and a new agent runs unless it has fail_closed", async () => {
  const { service, key, origin, post } = await setUp(RECIPE);
  await service.stop();
  expect([await post("/v1/traces"), await post(RESET)]).toEqual([503, 503]);
  expect(await toolCall(origin, key)).toBe("runs");
  expect(await toolCall(origin, key, "True")).toBe("StrathonReceiverUnreachable");
});
