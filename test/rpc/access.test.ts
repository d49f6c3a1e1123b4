// Every management RPC and route, as each kind of caller, at home and in another project.
import { randomUUID } from "node:crypto";
import { beforeAll, describe, expect, test } from "vitest";
import { ROUTES } from "../../src/gateway/routes.js";
import { allSealed } from "../support/audit.js";
import { dump } from "../support/database.js";
import { eventually } from "../support/process.js";
import { METHODS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, DEV_KEY_ID, http, randomKey, startService, UNKNOWN_ID } from "../support/service.js";

const OWN_SCOPES = ["api_keys:read", "api_keys:write", "audit:read", "audit:write", "audit:admin", "projects:manage"];
const NO_ADMIN = { status: 403, text: expect.stringContaining("missing required scope: projects:admin") };
/** No host is listed, so it stays paused and nothing connects. */
const STREAM = { name: "n", url: "http://127.0.0.1/hook" };

// `outsider` is what a `*` key of another project gets: its own data, 404 as for an unknown id, or 403.
const TABLE = [
  { rpc: "CreateKey", route: "POST /v1/api_keys", needs: "api_keys:write", body: { name: "n" }, outsider: "own" },
  { rpc: "ListKeys", route: "GET /v1/api_keys", needs: "api_keys:read", outsider: "own" },
  { rpc: "GetKey", route: "GET /v1/api_keys/{id}", needs: "api_keys:read", outsider: 404 },
  { rpc: "IdentifyKey", route: "POST /v1/api_keys/identify", needs: "api_keys:read", outsider: 404 },
  { rpc: "UpdateKey", route: "PATCH /v1/api_keys/{id}", needs: "api_keys:write", body: { name: "n" }, outsider: 404 },
  { rpc: "RotateKey", route: "POST /v1/api_keys/{id}/rotate", needs: "api_keys:write", outsider: 404 },
  { rpc: "RevokeKey", route: "DELETE /v1/api_keys/{id}", needs: "api_keys:write", outsider: 404 },
  {
    rpc: "AdjustKeyLimit",
    route: "POST /v1/api_keys/{id}/limits/{per}/adjust",
    needs: "api_keys:write",
    body: { add_used: 1 },
    outsider: 404,
  },
  { rpc: "GetOwnProject", route: "GET /v1/project", needs: "api_keys:read", outsider: "own" },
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
  {
    rpc: "AdjustProjectLimit",
    route: "POST /v1/projects/{slug}/limits/{per}/adjust",
    needs: "projects:manage",
    body: { add_used: 1 },
    outsider: 403,
  },
  { rpc: "ListAuditEvents", route: "GET /v1/audit/events", needs: "audit:read", outsider: "own" },
  { rpc: "GetAuditEvent", route: "GET /v1/audit/events/{id}", needs: "audit:read", outsider: 404 },
  { rpc: "VerifyAuditEvent", route: "GET /v1/audit/events/{id}/verify", needs: "audit:read", outsider: "own hashes" },
  { rpc: "ExportAuditEvents", route: "GET /v1/audit/export", needs: "audit:read", outsider: "own" },
  { rpc: "GetAuditCheckpoint", route: "GET /v1/audit/checkpoint", needs: "audit:read", outsider: "own" },
  { rpc: "ListAuditAnchors", route: "GET /v1/audit/anchors", needs: "audit:read", outsider: "own hashes" },
  { rpc: "GetAuditAnchorStatus", route: "GET /v1/audit/anchors/status", needs: "audit:read", outsider: "own status" },
  { rpc: "CreateAuditStream", route: "POST /v1/audit/streams", needs: "audit:write", body: STREAM, outsider: "own" },
  { rpc: "ListAuditStreams", route: "GET /v1/audit/streams", needs: "audit:read", outsider: "own" },
  {
    rpc: "UpdateAuditStream",
    route: "PATCH /v1/audit/streams/{id}",
    needs: "audit:write",
    body: { enabled: false },
    outsider: 404,
  },
  { rpc: "DeleteAuditStream", route: "DELETE /v1/audit/streams/{id}", needs: "audit:write", outsider: 404 },
  { rpc: "GetUsage", route: "GET /v1/usage?key_id={id}", needs: "api_keys:read", outsider: 404 },
  { rpc: "ListKeyUsage", route: "GET /v1/usage/keys", needs: "api_keys:read", outsider: "own keys" },
  { rpc: "ListProjectUsage", route: "GET /v1/usage/projects", needs: "api_keys:read", outsider: 403 },
  { rpc: "ListPeriods", route: "GET /v1/usage/periods?key_id={id}", needs: "api_keys:read", outsider: 404 },
];
const STATUS = { ok: 200, unauthenticated: 401, permission_denied: 403, not_found: 404 };

let service = null;
let victim = null;
let outsider = null;

async function newTenant() {
  const project = await service.project();
  const rest = async (path) => (await service.rest("GET", path, undefined, project.api_key)).json;
  const firstEvent = async () => (await rest("/v1/audit/events")).data[0];
  const streamId = (await service.rest("POST", "/v1/audit/streams", STREAM, project.api_key)).json.id;
  await eventually(async () => expect(await firstEvent()).toMatchObject({ sequence_no: 2 }));
  const { id: eventId, leaf_hash: leafHash } = await firstEvent();
  return { ...project, streamId, keyId: (await rest("/v1/verify")).key_id, eventId, leafHash };
}

/** Gives the tenant and its key a limit each, so that there is one to adjust. */
async function setLimits({ slug, keyId, api_key }) {
  const body = { limits: [{ amount: 1000, per: "total" }] };
  expect((await service.rest("PATCH", `/v1/projects/${slug}`, body)).status).toBe(200);
  expect((await service.rest("PATCH", `/v1/api_keys/${keyId}`, body, api_key)).status).toBe(200);
}

const counted = ({ api_key }) =>
  eventually(async () =>
    expect((await service.rest("GET", "/v1/usage/keys", undefined, api_key)).json.data).toHaveLength(1),
  );

beforeAll(async () => {
  service = await startService();
  outsider = await newTenant();
  victim = await newTenant();
  await Promise.all([counted(victim), setLimits(victim)]);
  await allSealed(service.sql);
});

/** Makes the row's call on a tenant's key, event or project. */
function callerOf(protocol, { rpc, route, body: settings }) {
  const client = protocol !== "REST" && rpcClient(protocol, service.origin);
  return async (key, tenant, project) => {
    const id = rpc.endsWith("AuditEvent")
      ? tenant.eventId
      : rpc.endsWith("AuditStream")
        ? tenant.streamId
        : tenant.keyId;
    const headers = project ? { "strathon-project": project } : {};
    const body = rpc === "IdentifyKey" ? { key: tenant.api_key } : settings;
    if (rpc === "CreateProject") body.slug = `new-${randomUUID()}`;
    if (client) {
      const adjustment = rpc.startsWith("Adjust") && { per: "total", addUsed: body.add_used };
      const request = {
        id,
        keyId: id,
        slug: tenant.slug,
        updateMask: rpc === "UpdateAuditStream" ? "enabled" : "name",
        ...body,
        ...adjustment,
      };
      const { code, ...rest } = await client(rpc, request, key, headers);
      return { status: STATUS[code], text: JSON.stringify(rest) };
    }
    const [verb, path] = route.replace("{id}", id).replace("{slug}", tenant.slug).replace("{per}", "total").split(" ");
    const { status, text } = await http(service.origin, verb, path, { key, body, headers });
    return { status: status < 300 ? 200 : status, text };
  };
}

const rowsOf = async ({ id }) => (await dump(service.sql)).split("\n").filter((row) => row.includes(id));

test("the table misses no RPC and no route", () => {
  const managed = METHODS.map(({ name }) => name).filter(
    (name) => !["VerifyKey", "BatchVerifyKeys", "RenewLeases", "ReportUsage"].includes(name),
  );
  expect(TABLE.map(({ rpc }) => rpc).sort()).toEqual(managed.sort());
  expect(TABLE.map(({ route }) => route.split("?")[0]).sort()).toEqual(
    ROUTES.map(({ verb, path }) => `${verb} ${path}`).sort(),
  );
});

describe.each(["REST", "grpc-js"])("%s", (protocol) => {
  test.each(TABLE)("$rpc gives a stranger nothing", async (row) => {
    const { rpc, needs, outsider: expected } = row;
    const call = callerOf(protocol, row);
    const before = await rowsOf(victim);
    const wrong = await service.mint({ scopes: ["projects:admin", ...OWN_SCOPES.filter((scope) => scope !== needs)] });
    const manager = await service.mint({ scopes: OWN_SCOPES });
    const unknown = { keyId: UNKNOWN_ID, streamId: UNKNOWN_ID, eventId: UNKNOWN_ID, api_key: randomKey() };

    // A refused change waits out the lease, so these go side by side.
    async function atHome() {
      const [answer, named] = await Promise.all(
        [undefined, outsider.slug].map((own) => call(outsider.api_key, victim, own)),
      );
      expect([answer.status, named.status]).toEqual(Array(2).fill(typeof expected === "string" ? 200 : expected));
      if (expected === "own") expect(answer.text).toContain(outsider.id);
      for (const id of [victim.id, victim.keyId, victim.leafHash]) expect(answer.text + named.text).not.toContain(id);
      if (expected !== 404) return;
      const alike = [call(outsider.api_key, unknown), call(manager.key, victim)];
      if (rpc !== "IdentifyKey") alike.push(call(DEV_KEY, victim));
      for (const other of await Promise.all(alike)) expect(other).toEqual(answer);
    }
    async function elsewhere(project) {
      const lacking = { status: 403, text: expect.stringContaining(`missing required scope: ${needs}`) };
      const keys = [undefined, wrong.key, manager.key, outsider.api_key];
      expect(await Promise.all(keys.map((key) => call(key, victim, project)))).toEqual([
        expect.objectContaining({ status: 401 }),
        lacking,
        NO_ADMIN,
        needs === "projects:manage" ? lacking : NO_ADMIN,
      ]);
    }
    async function noSuchProject() {
      expect(await call(DEV_KEY, victim, "nowhere")).toEqual({
        status: 404,
        text: expect.stringContaining("project not found"),
      });
    }
    await Promise.all([atHome(), noSuchProject(), ...[victim.slug, victim.id, "nowhere"].map(elsewhere)]);
    expect(await rowsOf(victim)).toEqual(before);
  });

  test("with projects:admin, every call acts in the named project", async () => {
    await service.fillPool();
    const inTurn = async (row, index) => {
      const scopes = [row.needs, "projects:admin", ...(row.rpc === "CreateAuditStream" ? ["audit:read"] : [])];
      const [tenant, admin] = [await newTenant(), await service.mint({ scopes })];
      // Rotating the tenant's key hands out its `*`.
      const key = row.rpc === "RotateKey" ? DEV_KEY : admin.key;
      if (row.rpc === "ListKeyUsage") await counted(tenant);
      if (row.rpc.startsWith("Adjust")) await setLimits(tenant);
      const { status, text } = await callerOf(protocol, row)(
        key,
        tenant,
        index % 2 ? tenant.slug : tenant.id.toUpperCase(),
      );
      expect(status, `${row.rpc} ${text}`).toBe(200);
      const shown = { own: tenant.id, "own keys": tenant.keyId, "own hashes": tenant.leafHash, "own status": "true" };
      if (typeof row.outsider === "string") expect(text).toContain(shown[row.outsider]);
      if (row.needs !== "api_keys:write") return;
      const [event] = await service.sql`
        select actor_id from strathon_auth.audit_events where project_id = ${tenant.id} order by occurred_at desc`;
      expect(event.actor_id).toBe(key === DEV_KEY ? DEV_KEY_ID : admin.id);
    };
    await Promise.all(TABLE.map(inTurn));
  });
});

test("?project_id= is the same way in, and a header that names nothing is refused", async () => {
  const list = (query, key, headers) => service.rest("GET", `/v1/api_keys?${query}`, undefined, key, headers);
  expect((await list(`project_id=${victim.id}`)).json.api_keys).toMatchObject([{ id: victim.keyId }]);
  expect((await list(`project_id=${victim.id}`, victim.api_key)).status).toBe(200);
  for (const query of [
    `project_id=${victim.id}`,
    `project_id=${UNKNOWN_ID}`,
    `all_projects=1&created_by=${DEV_KEY_ID}`,
  ]) {
    expect(await list(query, outsider.api_key)).toMatchObject(NO_ADMIN);
  }
  for (const [query, project] of [
    ["", ""],
    [`project_id=${victim.id}`, outsider.id],
    ["all_projects=1", "default"],
  ]) {
    expect((await list(query, DEV_KEY, { "strathon-project": project })).status).toBe(400);
  }
});

test("a slug that is another project's id leads nobody there", async () => {
  const { id, api_key } = await service.project(["*"], victim.id);
  const projectSeenBy = async (key) =>
    (await service.rest("GET", "/v1/api_keys", undefined, key, { "strathon-project": victim.id })).json.api_keys[0]
      .project_id;
  expect([await projectSeenBy(api_key), await projectSeenBy(DEV_KEY)]).toEqual([id, victim.id]);
});
