// A project's metadata, and its suspension.
import { beforeAll, expect, test } from "vitest";
import { createVerifier } from "../../src/client/index.js";
import { defer } from "../support/cleanup.js";
import { holdTransaction, writesBlocked } from "../support/database.js";
import { createTenant, total } from "../support/limits.js";
import { eventually } from "../support/process.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, http, startReplica, startService } from "../support/service.js";

const SUSPENDED = { status: 403, json: { detail: "project is suspended" } };
let [service, other] = [];

beforeAll(async () => {
  service = await startService();
  other = await startReplica(service.url);
});

const update = ({ slug }, body) => service.rest("PATCH", `/v1/projects/${slug}`, body);
const read = async ({ slug }) => (await service.rest("GET", `/v1/projects/${slug}`)).json;
const actIn = ({ slug }, method, path, body) => service.rest(method, path, body, DEV_KEY, { "strathon-project": slug });

function clientOf({ origin }) {
  const verifier = createVerifier({ endpoint: origin, timeoutMs: 10_000 });
  defer(verifier.close);
  return (key) => verifier.verify(`Bearer ${key}`);
}

test("metadata is in the identity over every protocol, and a change reaches kept keys before it is answered", async () => {
  const metadata = { plan: "pro", é: '"🔑"', long: "ü".repeat(200) };
  const body = { name: "Acme", slug: "acme", api_key_scopes: ["*"], metadata };
  const { json: project } = await service.rest("POST", "/v1/projects", body);
  expect([project.metadata, (await read(project)).metadata]).toEqual([metadata, metadata]);
  const { key } = await service.mint({ metadata: { own: "1" } }, project.api_key);
  const verify = clientOf(other);

  async function expectEverywhere(expected) {
    expect((await verify(key)).projectMetadata).toEqual(expected);
    for (const each of [key, project.api_key])
      expect((await other.verify(each)).json.project_metadata).toEqual(expected);
    for (const protocol of PROTOCOLS) {
      const identity = await rpcClient(protocol, other.origin)("VerifyKey", { key });
      expect([identity.projectMetadata ?? {}, identity.metadata], protocol).toEqual([expected, { own: "1" }]);
    }
  }
  await expectEverywhere(metadata);
  await update(project, { metadata: { plan: "free" } });
  await expectEverywhere({ plan: "free" });
  await update(project, { name: "Renamed" });
  await expectEverywhere({ plan: "free" });
  await update(project, { metadata: null });
  await expectEverywhere({});
});

test.each([{ a: "x".repeat(4096) }, { a: 1 }, { a: "\0" }, { a: DEV_KEY }, []])(
  "bad metadata %# changes nothing",
  async (metadata) => {
    const project = await service.project();
    const refused = { status: 400, json: { detail: expect.stringMatching(/^metadata: /) } };
    expect(await update(project, { name: "New", metadata })).toMatchObject(refused);
    expect(await service.rest("POST", "/v1/projects", { name: "n", slug: "never", metadata })).toMatchObject(refused);
    expect([(await read(project)).name, (await read({ slug: "never" })).detail]).toEqual(["Test", "project not found"]);
  },
);

test("UpdateProject with no mask changes the fields that are given", async () => {
  const { slug } = await createTenant(service, total(5));
  const rpc = rpcClient("connect-json", service.origin);
  const send = (fields) => rpc("UpdateProject", { slug, ...fields }, DEV_KEY);
  await send({ metadata: { a: "b" } });
  await send({ suspended: true });
  await send({ name: "New" });
  expect(await read({ slug })).toMatchObject({ name: "New", limits: total(5), metadata: { a: "b" }, suspended: true });
  await send({ suspended: false });
  expect((await read({ slug })).suspended).toBe(false);
  expect(await send({})).toMatchObject({ code: "invalid_argument", message: expect.stringMatching(/^name: /) });
});

test("a suspension holds on every replica and client once it is answered, and so does its end", async () => {
  const [project, neighbour] = [await service.project(), await service.project()];
  const verify = clientOf(other);
  await verify(project.api_key);
  expect((await update(project, { suspended: true })).json.suspended).toBe(true);
  await expect(verify(project.api_key)).rejects.toMatchObject({
    code: "permission_denied",
    message: "project is suspended",
  });
  expect(await other.verify(project.api_key)).toMatchObject(SUSPENDED);
  expect(await http(other.origin, "GET", "/v1/forward_auth/-", { key: project.api_key })).toMatchObject(SUSPENDED);
  expect(await other.rest("GET", "/v1/api_keys", undefined, project.api_key)).toMatchObject(SUSPENDED);
  expect(await other.status(neighbour.api_key)).toBe(200);

  await update(project, { suspended: false });
  expect((await verify(project.api_key)).projectId).toBe(project.id);
  const { json } = await service.rest("GET", "/v1/audit/events");
  expect(json.data.slice(0, 2).map((event) => [event.before_state, event.after_state])).toMatchObject([
    [{ suspended: true }, { suspended: false, metadata: {} }],
    [{ suspended: false }, { suspended: true, metadata: {} }],
  ]);
});

test("suspension is checked after the key and before all else, counts as forbidden and spends nothing", async () => {
  const tenant = await createTenant(service, total(5));
  const fenced = await service.mint({ allowed_ips: ["192.0.2.1"], limits: total(0) }, tenant.key);
  await update(tenant, { suspended: true });
  expect(await service.verify(fenced.key, "?scope=a:b")).toMatchObject(SUSPENDED);
  expect(await service.verify(tenant.key)).toMatchObject(SUSPENDED);
  expect(await tenant.used()).toEqual([0]);
  await eventually(async () => {
    const { json } = await actIn(tenant, "GET", "/v1/usage/keys");
    expect(json.data).toMatchObject(Array(2).fill({ accepted: 0, forbidden: 1, limited: 0 }));
  });

  expect((await actIn(tenant, "DELETE", `/v1/api_keys/${fenced.id}`)).status).toBe(204);
  expect(await service.status(fenced.key)).toBe(401);
  const minted = await actIn(tenant, "POST", "/v1/api_keys", { name: "n" });
  expect(await service.verify(minted.json.key)).toMatchObject(SUSPENDED);
});

test("a write that was let in before the suspension is refused inside its transaction", async () => {
  const project = await service.project();
  const release = await holdTransaction(
    service.sql,
    (sql) => sql`select from strathon_auth.projects where id = ${project.id} for share`,
  );
  const suspension = update(project, { suspended: true });
  await writesBlocked(service.sql, 1);
  const mint = other.rest("POST", "/v1/api_keys", { name: "late" }, project.api_key);
  await writesBlocked(service.sql, 2);
  await release();
  expect([await mint, await suspension]).toMatchObject([SUSPENDED, { status: 200 }]);
});

test("the default project cannot be suspended", async () => {
  expect((await update({ slug: "default" }, { suspended: true, name: "New" })).status).toBe(409);
  expect((await update({ slug: "default" }, { suspended: null })).json.detail).toBe("suspended: must be true or false");
  expect((await update({ slug: "default" }, { suspended: false })).json).toMatchObject({
    name: "Default",
    suspended: false,
  });
});

test.each(["origin", "replica"])("changes by hand reach kept keys, with the replication role %s", async (role) => {
  const { id, api_key: key } = await service.project();
  const table = "strathon_auth.project_settings";
  const suspend = `insert into ${table} (project_id, suspended) values ('${id}', true)`;
  expect(await other.status(key)).toBe(200);
  for (const [statement, status] of [
    [suspend, 403],
    [`update ${table} set suspended = false where project_id = '${id}'`, 200],
    [`update ${table} set suspended = true where project_id = '${id}'`, 403],
    [`delete from ${table} where project_id = '${id}'`, 200],
    [suspend, 403],
    [`truncate ${table}`, 200],
  ]) {
    await service.sql.begin((sql) => sql.unsafe(`set local session_replication_role = ${role}; ${statement}`));
    await eventually(async () => expect(await other.status(key), statement).toBe(status));
  }
});
