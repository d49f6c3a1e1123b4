// Every management RPC and route, as a caller who should get nothing from it.
import { beforeAll, describe, expect, test } from "vitest";
import { ROUTES } from "../src/gateway/routes.js";
import { dump } from "./support/database.js";
import { eventually } from "./support/process.js";
import { METHODS, rpcClient } from "./support/protocols.js";
import { DEV_KEY, http, startService, UNKNOWN_ID } from "./support/service.js";

const OWN_SCOPES = ["api_keys:read", "api_keys:write", "audit:read", "audit:write", "audit:admin", "projects:manage"];

// `outsider` is what a `*` key of another project gets: its own data, 404 as for an unknown id, or 403.
const TABLE = [
  { rpc: "CreateKey", route: "POST /v1/api_keys", needs: "api_keys:write", body: { name: "n" }, outsider: "own" },
  { rpc: "ListKeys", route: "GET /v1/api_keys", needs: "api_keys:read", outsider: "own" },
  { rpc: "GetKey", route: "GET /v1/api_keys/{id}", needs: "api_keys:read", outsider: 404 },
  { rpc: "UpdateKey", route: "PATCH /v1/api_keys/{id}", needs: "api_keys:write", body: { name: "n" }, outsider: 404 },
  { rpc: "RotateKey", route: "POST /v1/api_keys/{id}/rotate", needs: "api_keys:write", outsider: 404 },
  { rpc: "RevokeKey", route: "DELETE /v1/api_keys/{id}", needs: "api_keys:write", outsider: 404 },
  {
    rpc: "CreateProject",
    route: "POST /v1/projects",
    needs: "projects:manage",
    body: { name: "n", slug: "new" },
    outsider: 403,
  },
  { rpc: "ListProjects", route: "GET /v1/projects", needs: "projects:manage", outsider: 403 },
  { rpc: "GetProject", route: "GET /v1/projects/{slug}", needs: "projects:manage", outsider: 403 },
  {
    rpc: "UpdateProject",
    route: "PATCH /v1/projects/{slug}",
    needs: "projects:manage",
    body: { name: "n" },
    outsider: 403,
  },
  { rpc: "DeleteProject", route: "DELETE /v1/projects/{slug}", needs: "projects:manage", outsider: 403 },
  { rpc: "ListAuditEvents", route: "GET /v1/audit/events", needs: "audit:read", outsider: "own" },
  { rpc: "GetAuditEvent", route: "GET /v1/audit/events/{id}", needs: "audit:read", outsider: 404 },
  { rpc: "GetUsage", route: "GET /v1/usage?key_id={id}", needs: "api_keys:read", outsider: 404 },
  { rpc: "ListKeyUsage", route: "GET /v1/usage/keys", needs: "api_keys:read", outsider: "own keys" },
];
const STATUS = { ok: 200, unauthenticated: 401, permission_denied: 403, not_found: 404 };

let service = null;
let victim = null;
let outsider = null;

beforeAll(async () => {
  service = await startService();
  outsider = await service.project();
  const project = await service.project();
  const rest = async (path) => (await service.rest("GET", path, undefined, project.api_key)).json;
  victim = {
    ...project,
    keyId: (await rest("/v1/verify")).key_id,
    eventId: (await rest("/v1/audit/events")).data[0].id,
  };
  await eventually(async () => expect((await rest("/v1/usage/keys")).data).toHaveLength(1));
});

test("the table misses no RPC and no route", () => {
  const managed = METHODS.map(({ name }) => name).filter(
    (name) => !["VerifyKey", "BatchVerifyKeys", "ReportUsage"].includes(name),
  );
  expect(TABLE.map(({ rpc }) => rpc).sort()).toEqual(managed.sort());
  expect(TABLE.map(({ route }) => route.split("?")[0]).sort()).toEqual(
    ROUTES.map(({ verb, path }) => `${verb} ${path}`).sort(),
  );
});

describe.each(["REST", "grpc-js"])("%s", (protocol) => {
  test.each(TABLE)("$rpc", async ({ rpc, route, needs, body, outsider: expected }) => {
    const client = protocol !== "REST" && rpcClient(protocol, service.origin);
    async function call(key, id = rpc === "GetAuditEvent" ? victim.eventId : victim.keyId) {
      if (client) {
        const { code, ...rest } = await client(
          rpc,
          { id, keyId: id, slug: victim.slug, updateMask: "name", ...body },
          key,
        );
        return { status: STATUS[code], text: JSON.stringify(rest) };
      }
      const [verb, path] = route.replace("{id}", id).replace("{slug}", victim.slug).split(" ");
      const { status, text } = await http(service.origin, verb, path, { key, body });
      return { status: status < 300 ? 200 : status, text };
    }
    const ofVictim = async () => (await dump(service.sql)).split("\n").filter((row) => row.includes(victim.id));
    const before = await ofVictim();

    expect((await call(undefined)).status).toBe(401);
    const { key: wrong } = await service.mint({ scopes: OWN_SCOPES.filter((scope) => scope !== needs) });
    expect(await call(wrong)).toEqual({
      status: 403,
      text: expect.stringContaining(`missing required scope: ${needs}`),
    });

    const answer = await call(outsider.api_key);
    expect(answer.status).toBe(typeof expected === "string" ? 200 : expected);
    if (expected === "own") expect(answer.text).toContain(outsider.id);
    if (expected === 404)
      expect([await call(outsider.api_key, UNKNOWN_ID), await call(DEV_KEY)]).toEqual([answer, answer]);
    for (const id of [victim.id, victim.keyId]) expect(answer.text).not.toContain(id);
    expect(await ofVictim()).toEqual(before);
  });
});
