import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, expect, test } from "vitest";
import { digestOf } from "../../src/keys/secret.js";
import { createRefusals } from "../../src/verify/refusals.js";
import { bulkKey, connectAsService, insertBulkKeys } from "../support/database.js";
import { cli, eventually } from "../support/process.js";
import { DEV_KEY, DEV_KEY_ID, inHours, randomKey, startReplica, startService } from "../support/service.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

const get = ({ id }) => service.rest("GET", `/v1/api_keys/${id}`);
const refusedAt = async (key) => (await get(key)).json.last_refused_at;
const shown = (key) => eventually(async () => (await refusedAt(key)) ?? expect.unreachable("no refusal yet"));
const patch = ({ id }, body) => service.rest("PATCH", `/v1/api_keys/${id}`, body);
const rpc = (replica, name, body) =>
  replica.rest("POST", `/strathon.auth.v1.${name}`, body, null, { "content-type": "application/json" });

async function revokedKeys(count) {
  const keys = await Promise.all(Array.from({ length: count }, () => service.mint()));
  await service.sql`update strathon_auth.api_keys set revoked_at = now() where id in ${service.sql(keys.map(({ id }) => id))}`;
  return keys;
}

/** A replica's own recorder, so that a test decides what happens between a refusal and its write. */
async function recorder() {
  const pools = { audit: await connectAsService(service.url) };
  const faults = [];
  const refusals = createRefusals(pools, (error) => faults.push(error));
  return { pools, faults, close: refusals.close, note: (key) => refusals.note(digestOf(key), key.slice(0, 12)) };
}

test("a revoked, expired or disabled key is marked, and nothing else about it or its refusal changes", async () => {
  const [revoked] = await revokedKeys(1);
  const [expired, disabled] = [await service.mint(), await service.mint()];
  await service.sql`update strathon_auth.api_keys set expires_at = now() where id = ${expired.id}`;
  await patch(disabled, { disabled: true });
  const { etag } = (await get(disabled)).headers;
  const versions = () => service.sql`select xmin::text from strathon_auth.api_keys order by id`;
  const before = await versions();

  const answer = async (key) => {
    const { status, text, headers } = await service.verify(key);
    return { status, text, headers: { ...headers, date: "", "x-request-id": "" } };
  };
  const startedAt = Date.now();
  for (const { key } of [revoked, expired, disabled]) expect(await answer(key)).toEqual(await answer(randomKey()));
  for (const key of [revoked, expired, disabled])
    expect(Date.parse(await shown(key))).toBeGreaterThanOrEqual(startedAt);
  expect(await versions()).toEqual(before);
  expect(await get(disabled)).toMatchObject({ headers: { etag }, json: { last_used_at: null } });

  const time = await refusedAt(disabled);
  expect((await patch(disabled, { disabled: false })).json.last_refused_at).toBe(time);
  expect((await service.rest("POST", `/v1/api_keys/${disabled.id}/rotate`, {})).json.last_refused_at).toBeNull();
  expect((await service.rest("GET", "/v1/audit/events")).text).not.toContain("refused");
});

test("every way in counts, up to a clean shutdown, but a refresh, a report, a prefix or a 403 does not", async () => {
  const replica = await startReplica(service.url);
  const [single, batched, managing, refreshed, reported, guessed] = await revokedKeys(6);
  const working = await service.mint();
  const tenant = await service.project();
  await service.rest("DELETE", `/v1/projects/${tenant.slug}`);

  const answers = await Promise.all([
    rpc(replica, "ApiKeyService/VerifyKey", { key: single.key }),
    rpc(replica, "ApiKeyService/BatchVerifyKeys", { requests: [{ key: batched.key }] }),
    replica.rest("GET", "/v1/api_keys", undefined, managing.key),
    replica.verify(tenant.api_key),
    rpc(replica, "ApiKeyService/VerifyKey", { key: refreshed.key, refresh: true }),
    rpc(replica, "UsageService/ReportUsage", { reports: [{ key: reported.key, keyId: reported.id, accepted: 1 }] }),
    replica.verify(guessed.key_prefix + "x".repeat(36)),
    replica.rest("GET", "/v1/api_keys", undefined, working.key),
  ]);
  expect(answers.map(({ status }) => status)).toEqual([401, 200, 401, 401, 401, 200, 401, 403]);
  expect((await replica.stop()).code).toBe(0);

  for (const key of [single, batched, managing]) expect(await refusedAt(key)).not.toBeNull();
  for (const key of [refreshed, reported, guessed, working]) expect(await refusedAt(key)).toBeNull();
  const env = { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY };
  const [ofDeletedProject] = JSON.parse((await cli(["keys", "leaked", "--json"], env, tenant.api_key)).stdout);
  expect(ofDeletedProject.last_refused_at).toEqual(expect.any(String));
});

test("a key is judged as it was when it was refused, and a time never moves back", async () => {
  const [[later], enabled] = [await revokedKeys(1), await service.mint()];
  await patch(enabled, { disabled: true });
  await service.verify(later.key);
  await shown(later);
  await service.sql`update strathon_auth.api_key_refusals set last_refused_at = '2999-01-01Z' where key_id = ${later.id}`;

  const { pools, note, close } = await recorder();
  const { audit } = pools;
  pools.audit = undefined;
  for (const key of [bulkKey(1), DEV_KEY, enabled.key, later.key]) note(key);
  await patch(enabled, { disabled: false });
  await sleep(500);
  await insertBulkKeys(service.sql, 1, { createdAt: service.sql`now()` });
  const [unborn] =
    await service.sql`update strathon_auth.api_keys set disabled = true where name = 'bulk 1' returning id`;
  pools.audit = audit;
  await close();

  expect(await refusedAt(enabled)).not.toBeNull();
  expect(await refusedAt(unborn)).toBeNull();
  expect(await refusedAt({ id: DEV_KEY_ID })).toBeNull();
  expect(await refusedAt(later)).toBe("2999-01-01T00:00:00.000000+00:00");
});

test("a flood takes bounded memory, and neither random keys nor one repeated key crowd out a real one", async () => {
  const [repeated, amid, beyond] = await revokedKeys(3);
  const { note, close, faults } = await recorder();
  const flood = (count) => {
    for (let n = 0; n < count; n++) note(randomKey());
  };
  for (let n = 0; n < 60_000; n++) note(repeated.key);
  flood(40_000);
  note(amid.key);
  flood(10_000);
  note(beyond.key);
  await close();
  expect(faults).toEqual([]);
  for (const key of [repeated, amid]) expect(await refusedAt(key)).not.toBeNull();
  expect(await refusedAt(beyond)).toBeNull();
});

test("refused_since and --refused-since list the project's keys that were refused at that time or later", async () => {
  const { api_key: admin } = await service.project();
  const [tried, quiet] = [await service.mint({ name: "tried" }, admin), await service.mint({}, admin)];
  await Promise.all([tried, quiet].map(({ id }) => service.rest("DELETE", `/v1/api_keys/${id}`, undefined, admin)));
  await service.verify(tried.key);
  const list = (since, rest = "&include_revoked=true") =>
    service.rest("GET", `/v1/api_keys?refused_since=${encodeURIComponent(since)}${rest}`, undefined, admin);
  await eventually(async () => expect((await list(inHours(-1))).json.api_keys).toMatchObject([{ id: tried.id }]));
  const [{ last_refused_at: time }] = (await list(inHours(-1))).json.api_keys;
  expect((await list(time)).json.api_keys).toHaveLength(1);
  expect((await list(inHours(1))).json.api_keys).toEqual([]);
  expect((await list(time, "")).json.api_keys).toEqual([]);
  expect((await list("yesterday")).text).toContain("refused_since");

  const keys = async (...args) =>
    (await cli(["keys", ...args], { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: admin })).stdout;
  const toSecond = `${time.slice(0, 19)}Z`;
  expect(await keys("list", "--refused-since", "1h")).toMatch(
    new RegExp(`^ID .* LAST_REFUSED_AT .*\n${tried.id} .* ${toSecond} +false .* tried\n$`),
  );
  expect(await keys("list", "--include-revoked")).not.toContain("REFUSED");
  expect(await keys("get", tried.id)).toContain(`last_refused_at  ${toSecond}`);
});
