// Two promises to whoever runs a release: all that it offers keeps working, and a revoke holds across versions.
// A release refuses to start on a database that newer code has migrated, so it always starts first.
import { readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import ts from "typescript";
import { beforeAll, describe, expect, test } from "vitest";
import { insertBulkProjects, projectsInOrder } from "../support/bulk-projects.js";
import { defer, tempDir } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { cli, eventually, listening, MAIN, must, ROOT, run, start } from "../support/process.js";
import { buildRelease, RELEASES } from "../support/release.js";
import {
  DEFAULT_PROJECT,
  DEV_KEY,
  DEV_KEY_ID,
  http,
  inHours,
  load,
  UNKNOWN_ID,
  whenListening,
} from "../support/service.js";

const TODAY = { root: ROOT, main: MAIN };
const LISTEN = { STRATHON_AUTH_HOST: "127.0.0.1", STRATHON_AUTH_PORT: "0", STRATHON_SEED_DEV_KEY: "true" };

const serve = ({ main }, env) =>
  whenListening(start(process.execPath, [main, "serve"], { env: { ...LISTEN, ...env } }));
const clientOf = ({ root }) => createRequire(join(root, "package.json"))("strathon-auth/client");
const newDatabase = async () => ({ DATABASE_URL: (await createDatabase()).url });

async function change(service, ...call) {
  const { status, text, json } = await service.rest(...call);
  expect(status, text).toBeLessThan(300);
  return json;
}

/** Leaves keys in every state, in three projects. Gives each key with the status that verifying it must get. */
async function populate(service) {
  const keys = {};
  async function add(name, status, settings, then) {
    const minted = await service.mint({ name, ...settings });
    keys[name] = { key: minted.key, status };
    return then?.(`/v1/api_keys/${minted.id}`, minted.key);
  }
  const rotate = (hours) => async (path) => {
    const { key } = await change(service, "POST", `${path}/rotate`, { grace_period_hours: hours });
    keys[`successor after ${hours} h`] = { key, status: 200 };
  };
  await add("never used", 200);
  await add("used", 200, {}, (_, key) => service.verify(key));
  await add("with all settings", 200, { expires_at: inHours(9), allowed_ips: ["127.0.0.0/8"], metadata: { é: "🔑" } });
  await add("for another address", 403, { allowed_ips: ["192.0.2.0/24"] });
  await add("expired", 401, { expires_at: inHours(3 / 3600) }, (_, key) =>
    eventually(async () => expect(await service.status(key)).toBe(401)),
  );
  await add("disabled", 401, {}, (path) => change(service, "PATCH", path, { disabled: true }));
  await add("revoked", 401, {}, (path) => change(service, "DELETE", path));
  await add("in its grace", 200, {}, rotate(1));
  await add("past its grace", 401, {}, rotate(0));

  const [kept, deleted] = [await service.project(), await service.project()];
  await service.mint({}, kept.api_key);
  await change(service, "PATCH", `/v1/projects/${kept.slug}`, { name: "Renamed" });
  await change(service, "DELETE", `/v1/projects/${deleted.slug}`);
  keys["of another project"] = { key: kept.api_key, status: 200 };
  keys["of a deleted project"] = { key: deleted.api_key, status: 401 };
  return { keys, admins: [DEV_KEY, kept.api_key] };
}

/** Adds what 0.2.0 brought: limits that are partly spent, usage of each outcome, and a key made with an Idempotency-Key. */
async function populateLimitsAndUsage(service) {
  const limits = (amount) => [{ amount, per: "total" }];
  const project = await change(service, "POST", "/v1/projects", {
    name: "Metered",
    slug: "metered",
    api_key_scopes: ["*"],
    limits: limits(9),
  });
  const mint = (replica) =>
    replica.rest("POST", "/v1/api_keys", { name: "limited", scopes: ["a:b"], limits: limits(5) }, project.api_key, {
      "idempotency-key": "once",
    });
  const { id, key } = (await mint(service)).json;
  const statuses = [];
  for (const query of ["?cost=3", "?scope=c:d", "?cost=3"]) statuses.push(await service.status(key, query));
  expect(statuses).toEqual([200, 403, 429]);

  // The period is fixed, so that both versions are asked about the same hours and days.
  const period = `from=${inHours(-2)}&to=${inHours(2)}`;
  async function read(replica) {
    const get = (path) => change(replica, "GET", path, undefined, project.api_key);
    return {
      keyLimits: (await get(`/v1/api_keys/${id}`)).limits_used,
      projectLimits: (await change(replica, "GET", "/v1/projects/metered")).limits_used,
      hours: (await get(`/v1/usage?key_id=${id}&${period}`)).data,
      days: (await get(`/v1/usage?interval=day&${period}`)).data,
      busiest: (await get(`/v1/usage/keys?${period}`)).data,
    };
  }
  const written = await eventually(async () => {
    const all = await read(service);
    expect(all).toMatchObject({
      keyLimits: [{ amount: 5, used: 3 }],
      projectLimits: [{ amount: 9, used: 3 }],
      busiest: [{ key_id: id, accepted: 1, forbidden: 1, limited: 1, cost: 3 }],
    });
    for (const intervals of [all.hours, all.days]) {
      expect(intervals.reduce((sum, each) => sum + each.accepted + each.forbidden + each.limited, 0)).toBe(3);
    }
    return all;
  });
  return async function expectKeptBy(today) {
    expect(await read(today)).toMatchObject(written);
    expect(await mint(today)).toMatchObject({ status: 409, text: expect.stringContaining(id) });
    // The key has 2 left, and after those the project has 4.
    expect([await today.status(key, "?cost=2"), await today.status(key)]).toEqual([200, 429]);
    expect([await today.status(project.api_key, "?cost=4"), await today.status(project.api_key)]).toEqual([200, 429]);
  };
}

/** All that the API shows. Reading is itself a use of the admin key, so that key's last use is left out. */
async function readAll(service, admins) {
  const projects = (await change(service, "GET", "/v1/projects?include_deleted=true")).data;
  const all = { projects, keys: [], events: [] };
  for (const admin of admins) {
    const { api_keys } = await change(service, "GET", "/v1/api_keys?include_revoked=true", undefined, admin);
    all.keys.push(...api_keys.map((key) => (admin.startsWith(key.key_prefix) ? { ...key, last_used_at: null } : key)));
    all.events.push(...(await change(service, "GET", "/v1/audit/events?limit=1000", undefined, admin)).data);
  }
  return all;
}

/** Keeps the checks busy across `revoke`, and gives the statuses of the requests sent after it returned. */
async function statusesAfter(checks, revoke) {
  const loads = checks.map((check) => load(2, check));
  const each = (enough) => eventually(() => expect(loads.every(({ results }) => enough(results))).toBe(true));
  let returnedAt = Infinity;
  const later = (results) => results.filter(({ sentAt }) => sentAt > returnedAt);
  try {
    await each((results) => results.filter(({ value }) => value === 200).length > 20);
    // By then today's replica holds the key on its stamp, not on its first lease.
    await sleep(1200);
    await revoke();
    returnedAt = performance.now();
    await each((results) => later(results).filter(({ value }) => value === 401).length > 5);
  } finally {
    await Promise.all(loads.map(({ stop }) => stop()));
  }
  return new Set(loads.flatMap(({ results }) => later(results).map(({ value }) => value)));
}

function throughClient(version, { origin }, key) {
  const { createVerifier, httpAnswer } = clientOf(version);
  const verifier = createVerifier({ endpoint: origin });
  defer(verifier.close);
  return async () => {
    // Answers from the cache would otherwise keep the event loop to themselves.
    await sleep(1);
    return verifier.verify(`Bearer ${key}`).then(
      () => 200,
      (failure) => httpAnswer(failure).status,
    );
  };
}

async function acceptedOf(service, keyId) {
  const { data } = await change(service, "GET", `/v1/usage?key_id=${keyId}`);
  return data.reduce((sum, { accepted }) => sum + accepted, 0);
}

/** The names in each entry point's declarations, which has the types as well as the values. */
function exportsOf({ root }) {
  const { exports } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  return Object.entries(exports).flatMap(([entry, { types }]) => {
    if (!types) return [entry];
    const program = ts.createProgram([join(root, types)], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
    const checker = program.getTypeChecker();
    const module = checker.getSymbolAtLocation(program.getSourceFile(join(root, types)));
    return checker.getExportsOfModule(module).map(({ name }) => `${entry} ${name}`);
  });
}

/** Every command and flag that `--help` leads to, such as "keys create --name". */
async function usagesOf(version, command = []) {
  const help = await must(process.execPath, [version.main, ...command, "--help"]);
  const entries = (title) =>
    new RegExp(`^${title}:\\n((?: .*\\n)+)`, "m").exec(help)?.[1].match(/^ {2}\S.*?( {2}|$)/gm) ?? [];
  const flags = entries("Options").flatMap((entry) => entry.match(/(?<= )--?[\w-]+/g));
  const usages = flags.map((flag) => [...command, flag].join(" "));
  for (const [name] of entries("Commands").map((entry) => entry.trim().split(" "))) {
    if (name !== "help") usages.push(...(await usagesOf(version, [...command, name])));
  }
  return usages;
}

/** Every route, parameter, status and field in an OpenAPI description, each as the path that leads to it. */
function outline(node, path = "") {
  if (typeof node !== "object" || node === null) return [path];
  if (Array.isArray(node)) return node.flatMap((item) => outline(item, `${path} ${item.name ?? ""}`));
  return Object.entries(node).flatMap(([name, value]) =>
    typeof value === "string" && ["description", "summary"].includes(name) ? [path] : outline(value, `${path} ${name}`),
  );
}

/** A test of what a release does not have is left out, so that it is not reported as skipped. */
const testIf = (applies) => (applies ? test : () => {});

const missing = (released, today) => released.filter((name) => !today.includes(name));

/** For each variable, a value that must stop a command with its name. That shows that it is still read. */
const WRONG_VALUES = {
  DATABASE_URL: "wrong",
  STRATHON_MODE: "wrong",
  STRATHON_SEED_DEV_KEY: "wrong",
  STRATHON_AUTH_DATA_DIR: "/dev/null/wrong",
  STRATHON_AUTH_HOST: "192.0.2.1",
  STRATHON_AUTH_PORT: "wrong",
  STRATHON_AUTH_METRICS_PORT: "wrong",
  STRATHON_AUTH_TLS_CERT_FILE: "alone.pem",
  STRATHON_AUTH_TLS_KEY_FILE: "alone.pem",
  STRATHON_AUTH_DEFAULT_SCOPES: "wrong",
  STRATHON_AUTH_TRUSTED_PROXIES: "wrong",
  STRATHON_AUTH_POOL_SIZE: "wrong",
  STRATHON_AUTH_DRAIN_SECONDS: "wrong",
  STRATHON_AUTH_LOG_LEVEL: "wrong",
  STRATHON_AUTH_CACHE_MB: "wrong",
  STRATHON_AUTH_CONNECTION_AGE_SECONDS: "wrong",
  STRATHON_AUTH_CONSOLE: "wrong",
  STRATHON_AUTH_USAGE_DAYS: "wrong",
  STRATHON_ENDPOINT: "wrong",
  STRATHON_API_KEY: "",
};

test("a release that is not in the history is an error", async () => {
  await expect(buildRelease("0".repeat(40))).rejects.toThrow("Fetch the whole history");
});

describe.each(RELEASES)("release $version", ({ version, commit }) => {
  // Limits, usage, finding keys and acting in another project all came with 0.2.0.
  const isFirst = version === "0.1.0";
  let release = null;
  beforeAll(async () => {
    release = await buildRelease(commit);
  }, 900_000);

  test.each([
    ["database", newDatabase],
    ["embedded directory", () => ({ STRATHON_AUTH_DATA_DIR: tempDir() })],
  ])("its %s opens whole", async (_, place) => {
    const env = await place();
    const old = await serve(release, env);
    const { keys, admins } = await populate(old);
    const expectLimitsAndUsageKeptBy = isFirst ? undefined : await populateLimitsAndUsage(old);
    const written = await readAll(old, admins);
    const counts = [written.projects.length, written.keys.length, written.events.length > 20];
    expect(counts).toEqual([isFirst ? 3 : 4, 14, true]);
    expect(written.keys.find(({ name }) => name === "used").last_used_at).not.toBeNull();
    expect((await old.stop()).code).toBe(0);

    const today = await serve(TODAY, env);
    expect(await readAll(today, admins)).toMatchObject(written);
    for (const [name, { key, status }] of Object.entries(keys)) expect(await today.status(key), name).toBe(status);
    const deleted = written.projects.find(({ deleted_at }) => deleted_at);
    expect((await today.rest("POST", "/v1/projects", { name: "Again", slug: deleted.slug })).status).toBe(409);
    expect(await today.status((await today.mint()).key)).toBe(200);
    await expectLimitsAndUsageKeptBy?.(today);
  });

  test("its replica gives no wrong answer while today's code migrates, and can do everything afterwards", async () => {
    const env = await newDatabase();
    const old = await serve(release, env);
    const [live, revoked] = [await old.mint(), await old.mint()];
    await change(old, "DELETE", `/v1/api_keys/${revoked.id}`);
    const busy = load(2, async () => `${await old.status(live.key)} ${await old.status(revoked.key)}`);
    defer(busy.stop);
    const today = await serve(TODAY, env);
    // Its prepared statements are older than the migrations, and must answer again once the last lease has run out.
    await sleep(1000);
    const answers = (await busy.stop()).map(({ value }) => value);
    // A migration's lock may cost a 503.
    expect(answers.filter((answer) => !/^(200|503) (401|503)$/.test(answer))).toEqual([]);
    expect(answers.at(-1)).toBe("200 401");

    for (const writer of [old, today]) {
      const { keys, admins } = await populate(writer);
      await eventually(async () => expect(await readAll(today, admins)).toMatchObject(await readAll(old, admins)));
      for (const [name, { key, status }] of Object.entries(keys)) {
        expect([await old.status(key), await today.status(key)], name).toEqual([status, status]);
      }
    }
  });

  test("its management client and its command line still get every project, however many there are", async () => {
    const { url, sql } = await createDatabase();
    const { origin } = await serve(TODAY, { DATABASE_URL: url });
    await insertBulkProjects(sql, 1500);
    const expected = await projectsInOrder(sql, "id");
    const client = clientOf(release).createManagementClient({ endpoint: origin, apiKey: DEV_KEY });
    defer(client.close);
    expect((await client.projects.listProjects({})).projects.map(({ id }) => id)).toEqual(expected);
    const env = { STRATHON_ENDPOINT: origin, STRATHON_API_KEY: DEV_KEY };
    const printed = await must(process.execPath, [release.main, "projects", "list", "--json"], { env });
    expect(JSON.parse(printed).map(({ id }) => id)).toEqual(expected);
  });

  describe("beside today's service", () => {
    const replicas = {};
    let env = null;
    beforeAll(async () => {
      env = await newDatabase();
      replicas.released = await serve(release, env);
      replicas.current = await serve(TODAY, env);
    });

    describe.each([
      ["released", "current"],
      ["current", "released"],
    ])("on the %s replica, and holding on the %s one and in both clients:", (here, there) => {
      const checks = (key) => [
        () => replicas[there].status(key),
        ...[release, TODAY].map((version) => throughClient(version, replicas[there], key)),
      ];

      test.each([
        ["a revoke", "DELETE", "", undefined],
        ["disabling", "PATCH", "", { disabled: true }],
        ["a rotation with no grace", "POST", "/rotate", { grace_period_hours: 0 }],
      ])("%s", async (_, method, suffix, body) => {
        const { id, key } = await replicas[there].mint();
        const end = () => change(replicas[here], method, `/v1/api_keys/${id}${suffix}`, body);
        expect(await statusesAfter(checks(key), end)).toEqual(new Set([401]));
      });

      test("deleting a project", async () => {
        const { slug, api_key } = await replicas[there].project();
        const end = () => change(replicas[here], "DELETE", `/v1/projects/${slug}`);
        expect(await statusesAfter(checks(api_key), end)).toEqual(new Set([401]));
      });
    });

    test.each(["2", "1.1"])("its verifier and middleware work over HTTP/%s", async (httpVersion) => {
      const { current } = replicas;
      const { createVerifier, requireKey, identityOf } = clientOf(release);
      const verifier = createVerifier({ endpoint: current.origin, httpVersion });
      defer(verifier.close);
      const guard = requireKey(verifier, { scopes: ["traces:write"] });
      const receiver = await listening(
        createServer((request, response) =>
          guard(request, response, () => response.end(JSON.stringify(identityOf(request)))),
        ),
      );
      const send = (key) => http(receiver, "POST", "/", { key });

      const expiresAt = inHours(1);
      const { id, key } = await current.mint({
        metadata: { a: "b" },
        expires_at: expiresAt,
        allowed_ips: ["127.0.0.1"],
      });
      expect(JSON.parse((await send(key)).text)).toEqual({
        keyId: id,
        projectId: DEFAULT_PROJECT,
        keyPrefix: key.slice(0, 12),
        name: "test",
        scopes: ["traces:write"],
        metadata: { a: "b" },
        expiresAt,
        ...(!isFirst && { projectSlug: "default" }),
      });
      expect((await send(`${key}x`)).status).toBe(401);
      for (const settings of [{ scopes: ["a:b"] }, { allowed_ips: ["192.0.2.1"] }]) {
        expect((await send((await current.mint(settings)).key)).status).toBe(403);
      }
    });

    test("today's verifier works against its replica, whether or not that takes usage reports", async () => {
      const { id, key } = await replicas.released.mint();
      const busy = load(2, throughClient(TODAY, replicas.released, key));
      await sleep(2500);
      const results = await busy.stop();
      expect(new Set(results.map(({ value }) => value))).toEqual(new Set([200]));
      if (!isFirst) await expect.poll(() => acceptedOf(replicas.released, id)).toBe(results.length);
    });

    testIf(!isFirst)("what its verifier answers from its cache counts as usage", async () => {
      const { id, key } = await replicas.current.mint();
      const check = throughClient(release, replicas.current, key);
      for (let n = 0; n < 50; n++) expect(await check()).toBe(200);
      await expect.poll(() => acceptedOf(replicas.current, id)).toBe(50);
    });

    test("a key that its replica mints has a minter", async () => {
      const { id } = await replicas.released.mint();
      expect((await change(replicas.current, "GET", `/v1/api_keys/${id}`)).created_by).toBe(DEV_KEY_ID);
    });

    testIf(isFirst)("today's CLI believes nothing about keys that its replica has ignored", async () => {
      const lines = ["create --name n --project acme", `revoke ${UNKNOWN_ID} --project acme`, "list --search x"];
      const remote = { STRATHON_ENDPOINT: replicas.released.origin, STRATHON_API_KEY: DEV_KEY };
      for (const line of lines) {
        const result = await cli(["keys", ...line.split(" ")], remote);
        expect(result).toMatchObject({
          code: 1,
          stdout: "",
          stderr: expect.stringContaining("version 0.1.0 answered"),
        });
      }
      expect((await cli(["keys", "list", "--unused-for", "1y", "--json"], remote)).stdout).toBe("[]\n");
    });

    testIf(!isFirst)("today's CLI acts in another project and finds keys through its replica", async () => {
      const { id: projectId, slug } = await replicas.released.project();
      const remote = { STRATHON_ENDPOINT: replicas.released.origin, STRATHON_API_KEY: DEV_KEY };
      const json = async (line) =>
        JSON.parse((await cli(`${line} --project ${slug} --json`.split(" "), remote)).stdout);
      const { id, project_id } = await json("keys create --name needle");
      expect(project_id).toBe(projectId);
      expect(await json("keys list --search NEED")).toMatchObject([{ id }]);
    });

    test("today's CLI lists its replica's projects, but does not pass them off as the result of a search", async () => {
      const remote = { STRATHON_ENDPOINT: replicas.released.origin, STRATHON_API_KEY: DEV_KEY };
      const { data } = await change(replicas.released, "GET", "/v1/projects");
      expect(JSON.parse((await cli(["projects", "list", "--json"], remote)).stdout)).toMatchObject(data);
      expect(await cli(["projects", "list", "--search", "nobody"], remote)).toMatchObject({
        code: 1,
        stdout: "",
        stderr: expect.stringContaining("version 0.2.0 or older answered"),
      });
    });

    test("a rotation on its replica neither drops a limit nor refills it, and its client stops at one", async () => {
      const { current, released } = replicas;
      const old = await current.mint({ limits: [{ amount: 2, per: "total" }] });
      expect(await current.status(old.key)).toBe(200);
      await change(released, "PATCH", `/v1/api_keys/${old.id}`, { name: "renamed" });
      const { key } = await change(released, "POST", `/v1/api_keys/${old.id}/rotate`);
      const verifier = clientOf(release).createVerifier({ endpoint: current.origin });
      defer(verifier.close);
      await verifier.verify(`Bearer ${key}`);
      await expect(verifier.verify(`Bearer ${key}`)).rejects.toMatchObject({
        code: isFirst ? "unavailable" : "resource_exhausted",
      });
      expect(await current.status(old.key)).toBe(429);
    });

    test("its management client can make every call", async () => {
      const client = clientOf(release).createManagementClient({ endpoint: replicas.current.origin, apiKey: DEV_KEY });
      defer(client.close);
      const methods = { ...client.keys, ...client.projects, ...client.audit, ...client.usage };
      const untried = new Set(Object.keys(methods));
      const call = (name, request) => {
        untried.delete(name);
        return methods[name](request);
      };
      const answers = async (name, request, response) => expect(await call(name, request)).toMatchObject(response);

      const { key, apiKey } = await call("createKey", { name: "old", scopes: ["a:b"] });
      const { id } = apiKey;
      await answers("verifyKey", { key, requiredScopes: ["a:b"] }, { keyId: id });
      await answers("batchVerifyKeys", { requests: [{ key }] }, { results: [{ result: { value: { keyId: id } } }] });
      await answers("updateKey", { id, name: "new", updateMask: { paths: ["name"] } }, { apiKey: { name: "new" } });
      await answers("getKey", { id }, { apiKey: { name: "new", scopes: ["a:b"] } });
      await answers("listKeys", { limit: 1 }, { apiKeys: [{ id }] });
      if (!isFirst) {
        await answers("identifyKey", { key }, { apiKey: { id } });
        await answers("listKeys", { search: apiKey.keyPrefix, createdBy: DEV_KEY_ID }, { apiKeys: [{ id }] });
        await call("reportUsage", { reports: [{ key, accepted: 1_000_000 }] });
        const accepted = 1_000_002n;
        await eventually(() => answers("listKeyUsage", { limit: 1 }, { data: [{ keyId: id, accepted }] }));
        const { data } = await call("getUsage", { keyId: id });
        expect(data.reduce((sum, interval) => sum + interval.accepted, 0n)).toBe(accepted);
        const limits = [{ amount: 7n, per: "day" }];
        await answers("updateKey", { id, limits, updateMask: { paths: ["limits"] } }, { apiKey: { limits } });
        await answers("getKey", { id }, { limitsUsed: [{ ...limits[0], used: 0n }] });
      }
      await answers("rotateKey", { id }, { apiKey: { rotatedFromId: id } });
      await call("revokeKey", { id });
      await expect(call("verifyKey", { key })).rejects.toThrow("[unauthenticated] Invalid API key");
      const { events } = await call("listAuditEvents", { filter: 'action eq "api_key.revoke"', limit: 1 });
      await answers("getAuditEvent", { id: events[0].id }, { event: { resource: { id } } });

      const slug = "by-client";
      await answers("createProject", { name: "Old", slug }, { slug });
      await answers("updateProject", { slug, name: "New" }, { project: { name: "New" } });
      await answers("getProject", { slug }, { project: { name: "New" } });
      await call("deleteProject", { slug });
      expect((await call("listProjects", { includeDeleted: true })).projects[0].deletedAt).toBeDefined();
      expect([...untried]).toEqual([]);
    });

    test("its command line works", async () => {
      const remote = { STRATHON_ENDPOINT: replicas.current.origin, STRATHON_API_KEY: DEV_KEY };
      const command = (line, input) => [process.execPath, [release.main, ...line.split(" ")], { env: remote, input }];
      const json = async (line, input) => JSON.parse(await must(...command(`${line} --json`, input)));

      const { id, key } = await json("keys create --name old --scope a:b --expires-in 1d --metadata a=b");
      expect(await json("keys verify --scope a:b", key)).toMatchObject({ key_id: id, metadata: { a: "b" } });
      await json(`keys update ${id} --name new --never-expires`);
      expect(await json(`keys get ${id}`)).toMatchObject({ name: "new", expires_at: null });
      expect(await json(`keys rotate ${id} --grace 1h`)).toMatchObject({ rotated_from_id: id });
      await json(`keys revoke ${id}`);
      expect((await run(...command("keys verify", key))).code).toBe(3);
      expect(await must(...command("keys list --include-revoked"))).toContain(id);
      const [event] = await json("audit list --action api_key.revoke --since 1h --limit 1");
      expect(await json(`audit get ${event.id}`)).toMatchObject({ resource: { id } });

      await json("projects create --name Old --slug by-cli");
      await json("projects update by-cli --name New");
      expect(await json("projects get by-cli")).toMatchObject({ name: "New" });
      await json("projects delete by-cli");
      expect(await must(...command("projects list --include-deleted"))).toMatch(/by-cli +\S+Z +\S+Z +New/);
    });

    testIf(!isFirst)("its commands for limits, usage, finding keys and leaks work", async () => {
      const { current } = replicas;
      const remote = { STRATHON_ENDPOINT: current.origin, STRATHON_API_KEY: DEV_KEY };
      const command = (line, input) =>
        run(process.execPath, [release.main, ...line.split(" ")], { env: remote, input });
      async function json(line, input, expectedCode = 0) {
        const { code, stdout, stderr } = await command(`${line} --json`, input);
        expect(code, `${line}\n${stderr}`).toBe(expectedCode);
        return JSON.parse(stdout);
      }
      const inPlan = (line, ...rest) => json(`${line} --project plan`, ...rest);

      await json("projects create --name Plan --slug plan --limit 9/total");
      const create = "keys create --name metered --limit 5/total --expires-in 1d --idempotency-key once";
      const { id, key } = await inPlan(create);
      expect(await command(`${create} --project plan`)).toMatchObject({ code: 1, stderr: expect.stringContaining(id) });
      expect(await current.status(key, "?cost=4")).toBe(200);
      expect(await inPlan("keys get metered")).toMatchObject({ id, limits_used: [{ amount: 5, used: 4 }] });
      expect(await json("projects get plan")).toMatchObject({ limits_used: [{ amount: 9, used: 4 }] });
      for (const filter of ["--near-limit", "--search METER", "--expires-within 2d --exclude-expired"]) {
        expect(await inPlan(`keys list ${filter}`), filter).toMatchObject([{ id }]);
      }
      await eventually(async () => expect(await inPlan("usage --top")).toMatchObject([{ key_id: id, cost: 4 }]));
      expect(await inPlan("usage --key metered --interval day")).toContainEqual(expect.objectContaining({ cost: 4 }));
      expect(await inPlan("keys update metered --clear-limits")).toMatchObject({ limits: null });
      expect(await json("projects update plan --clear-limits")).toMatchObject({ limits: null });

      expect(JSON.stringify(await json("keys leaked --revoke", `token=${key}`, 6))).toContain('"project_slug":"plan"');
      expect(await current.status(key)).toBe(401);
    });

    test("every route is still described, with all its fields, and answers as it did", async () => {
      const both = (ask) => Promise.all([replicas.released, replicas.current].map(ask));
      const [was, is] = await both((replica) => change(replica, "GET", "/openapi.json"));
      // A request may come to need less, and a field of one to take a list of types.
      const offered = outline(is).map((line) => (/requestBody .* type $/.test(line) ? [line, line.trimEnd()] : line));
      const promised = outline(was)
        .filter((line) => !/requestBody .* schema required/.test(line))
        // `disabled` has lost null from its list of types, because null wrongly enabled the key.
        .map((line) => (/ patch requestBody .* disabled type $/.test(line) ? line.trimEnd() : line));
      expect(missing(promised, offered.flat())).toEqual([]);

      const described = Object.entries(was.paths).flatMap(([path, verbs]) =>
        Object.keys(verbs).map((verb) => [verb.toUpperCase(), path]),
      );
      expect(described.length).toBeGreaterThan(13);
      const values = { id: UNKNOWN_ID, slug: "unknown", scopes: "traces:write" };
      for (const [verb, template] of [...described, ["GET", "/health"], ["GET", "/ready"]]) {
        const path = template.replace(/\{(\w+)\}/g, (_, name) => values[name]);
        // With no key, a route that has gone cannot pass for an unknown id.
        for (const key of [DEV_KEY, null]) {
          const [old, today] = await both((replica) => replica.rest(verb, path, undefined, key));
          expect(today.status, `${verb} ${path}`).toBe(old.status);
          expect(missing(Object.keys(old.headers), Object.keys(today.headers)), `${verb} ${path}`).toEqual([]);
        }
      }
    });

    test("every variable is still read", async () => {
      const sources = readdirSync(join(release.root, "src"), { recursive: true }).filter((path) => /\.ts$/.test(path));
      const text = sources.map((path) => readFileSync(join(release.root, "src", path), "utf8")).join("");
      const names = new Set(text.match(/\b(STRATHON_[A-Z_]*[A-Z]|DATABASE_URL)\b/g));
      expect(names.size).toBeGreaterThan(15);
      for (const name of names) {
        expect(WRONG_VALUES).toHaveProperty(name);
        const database = name === "STRATHON_AUTH_DATA_DIR" ? {} : env;
        const remote = { STRATHON_ENDPOINT: replicas.current.origin, STRATHON_API_KEY: DEV_KEY };
        const { code, stderr } = await run(
          process.execPath,
          [MAIN, ...(name in remote ? ["keys", "list"] : ["serve"])],
          {
            env: { ...LISTEN, ...database, ...remote, [name]: WRONG_VALUES[name] },
            timeout: 30_000,
          },
        );
        expect([code > 0, stderr]).toEqual([true, expect.stringContaining(name)]);
      }
    });
  });

  test("every export is still there", () => {
    const released = exportsOf(release);
    expect(released).toEqual(expect.arrayContaining(["./client createVerifier", "./client VerifierOptions"]));
    expect(missing(released, exportsOf(TODAY))).toEqual([]);
    if (!isFirst)
      expect(released).toEqual(expect.arrayContaining(["./client LimitExceeded", "./grpc-js grpcRequireKey"]));
    expect(missing(Object.keys(clientOf(release)), Object.keys(clientOf(TODAY)))).toEqual([]);
  });

  test("every command and flag is still there", async () => {
    const [released, today] = await Promise.all([usagesOf(release), usagesOf(TODAY)]);
    expect(released).toEqual(expect.arrayContaining(["--version", "keys revoke -y", "import --dry-run"]));
    if (!isFirst) expect(released).toEqual(expect.arrayContaining(["usage --top", "keys leaked --minted-since"]));
    expect(missing(released, today)).toEqual([]);
  });
});
