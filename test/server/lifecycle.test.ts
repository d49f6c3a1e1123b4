import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { get } from "node:https";
import { createServer } from "node:net";
import { networkInterfaces } from "node:os";
import { describe, expect, test } from "vitest";
import { createVerifier } from "../../src/client/index.js";
import { readConfig } from "../../src/server/config.js";
import { seedDevKeyAndWarn } from "../../src/server/first-key.js";
import { LOCK_SPACE } from "../../src/store/transaction.js";
import { writeCertificate } from "../support/certificate.js";
import { defer, tempDir } from "../support/cleanup.js";
import {
  blocked,
  connectAsService,
  createDatabase,
  createMigratedDatabase,
  holdTransaction,
  writesBlocked,
} from "../support/database.js";
import { cli, eventually, freePort, listening, MAIN, ROOT, start } from "../support/process.js";
import { DEV_KEY, http, randomKey, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { h2Response, h2Session } from "../support/wire.js";

describe("a start that cannot succeed stops with one line", () => {
  async function expectStop(env, advice) {
    const { code, stderr, stdout } = await cli(["serve"], {
      STRATHON_AUTH_DATA_DIR: tempDir(),
      STRATHON_AUTH_PORT: "0",
      ...env,
    });
    expect(stderr).toMatch(/^strathon-auth: [^\n]+\n$/);
    expect(stderr).toMatch(advice);
    expect(stdout + stderr).not.toContain("hunter2");
    expect(code).toBeGreaterThan(0);
  }

  test.each([
    ["STRATHON_MODE", "clod"],
    ["STRATHON_SEED_DEV_KEY", "maybe"],
    ["STRATHON_AUTH_PORT", "http"],
    ["STRATHON_AUTH_POOL_SIZE", "0"],
    ["STRATHON_AUTH_LOG_LEVEL", "loud"],
    ["STRATHON_AUTH_DEFAULT_SCOPES", "*"],
    ["STRATHON_AUTH_DEFAULT_SCOPES", "a:b,projects:admin"],
    ["STRATHON_AUTH_TRUSTED_PROXIES", "proxy.internal"],
    ["STRATHON_AUTH_TLS_CERT_FILE", "only.pem"],
    ["DATABASE_URL", "mysql://app:hunter2@127.0.0.1/db"],
    ["DATABASE_URL", "postgres://app:hunter2/x@127.0.0.1/db"],
    ["DATABASE_URL", "postgres://app:1/hunter2@127.0.0.1/db"],
    ["DATABASE_URL", "postgres://app:hunter2"],
  ])("%s=%s", (name, value) => expectStop({ [name]: value }, name));

  test("cloud mode with no database", () => expectStop({ STRATHON_MODE: "cloud" }, "DATABASE_URL"));

  test("a database that is away, or refuses the password", async () => {
    await expectStop(
      { DATABASE_URL: `postgres://app:hunter2@127.0.0.1:${await freePort()}/db` },
      /ECONNREFUSED.*DATABASE_URL/,
    );
    const { url } = await createDatabase();
    await expectStop({ DATABASE_URL: url.replace(/:\w+@/, ":hunter2@") }, "password authentication failed");
  });

  test("a database that cannot hold every name", async () => {
    await expectStop({ DATABASE_URL: (await createDatabase("encoding 'LATIN1' template template0")).url }, "UTF8");
  });

  test("a taken port, and missing TLS files", async () => {
    const { url } = await createDatabase();
    const { port } = new URL(await listening(createServer()));
    await expectStop({ DATABASE_URL: url, STRATHON_AUTH_PORT: port }, /taken.*STRATHON_AUTH_PORT/);
    await expectStop({ DATABASE_URL: url, STRATHON_AUTH_METRICS_PORT: port }, /taken.*STRATHON_AUTH_METRICS_PORT/);
    await expectStop(
      { DATABASE_URL: url, STRATHON_AUTH_TLS_CERT_FILE: "no.crt", STRATHON_AUTH_TLS_KEY_FILE: "no.key" },
      "no.crt",
    );
  });
});

test("the defaults are loopback and 4318, and localhost reaches it by each address", async () => {
  expect(readConfig({})).toMatchObject({ port: 4318, seedDevKey: false, cloud: false, metricsPort: undefined });
  const { port } = await startService({ STRATHON_AUTH_HOST: "" });
  const loopbacks = Object.values(networkInterfaces())
    .flat()
    .filter(({ address }) => ["127.0.0.1", "::1"].includes(address));
  for (const host of ["localhost", ...loopbacks.map(({ address }) => (address === "::1" ? "[::1]" : address))]) {
    expect((await http(`http://${host}:${port}`, "GET", "/ready")).status).toBe(200);
  }
});

test.each(["postgresql", "postgresql+psycopg", "postgresql+asyncpg"])(
  "%s:// serves without the embedded package",
  async (scheme) => {
    const url = (await createDatabase()).url.replace("postgres", scheme);
    const service = await startReplica(url, { STRATHON_SEED_DEV_KEY: " Yes " }, [
      "--import",
      `${ROOT}test/support/trace-imports.mjs`,
    ]);
    expect(await service.status(DEV_KEY)).toBe(200);
    expect(service.stderr).toContain("bundle/serve-");
    expect(service.stderr).not.toContain("embedded");
  },
);

test.each([
  ["0.0.0.0", true],
  ["::", true],
  ["127.0.0.1", false],
  ["::1", false],
])("with the dev key live, host %s is warned about: %s", async (host, warned) => {
  const { url } = await startService();
  const sql = await connectAsService(url);
  const warnings = [];
  await seedDevKeyAndWarn(sql, readConfig({ STRATHON_AUTH_HOST: host }), { warn: (line) => warnings.push(line) });
  expect(warnings.some((line) => line.includes("beyond loopback"))).toBe(warned);
});

describe("shutdown", () => {
  test("turns unready, sends GOAWAY, finishes calls, writes last_used_at and exits 0", async () => {
    const { url, sql } = await createMigratedDatabase();
    // At this distance a call may wait over 3 s for a lock, which is well past the end of the drain.
    const link = await createLink(url, { roundTripMs: 50 });
    const service = await startReplica(link.url, { STRATHON_AUTH_DRAIN_SECONDS: "2" });
    const [used, doomed] = await Promise.all([service.mint(), service.mint()]);
    const session = h2Session(service.origin);
    await once(session, "connect");
    const goaway = once(session, "goaway");
    const headers = { ":method": "POST", ":path": "/v1/api_keys", authorization: `Bearer ${DEV_KEY}` };
    const slowUpload = session.request(headers);

    service.child.kill("SIGTERM");
    await service.says(/stopping/);
    expect([(await service.rest("GET", "/ready")).status, await service.status(DEV_KEY)]).toEqual([503, 200]);
    const commit = await holdTransaction(sql, (held) => held`lock table strathon_auth.audit_events`);
    const revoking = service.rest("DELETE", `/v1/api_keys/${doomed.id}`);
    await writesBlocked(sql, 1);
    await service.verify(used.key);
    await goaway;
    await commit();
    expect([(await h2Response(slowUpload.end('{"name": "late"}'))).status, (await revoking).status]).toEqual([
      201, 204,
    ]);
    expect((await service.exited).code).toBe(0);
    expect(await sql`select from strathon_auth.api_key_usage where key_id = ${used.id}`).toHaveLength(1);
  });

  test.each(["serve", "migrate"])("a signal ends %s while it waits for another's migration", async (command) => {
    const { url, sql } = await createDatabase();
    await holdTransaction(sql, (held) => held`select pg_advisory_xact_lock(${LOCK_SPACE}, 0)`);
    const program = start(process.execPath, [MAIN, command], { env: { DATABASE_URL: url, STRATHON_AUTH_PORT: "0" } });
    await blocked(sql, 1, /^select pg_advisory_xact_lock/);
    expect(await program.stop("SIGINT")).toMatchObject({ code: 1, stderr: "strathon-auth: stopped by SIGINT\n" });
  });

  test("ends within 10 s although a call hangs and Postgres is silent", async () => {
    const link = await createLink((await createDatabase()).url);
    const service = await startReplica(link.url);
    const session = h2Session(service.origin);
    h2Response(session.request({ ":method": "POST", ":path": "/v1/api_keys", authorization: `Bearer ${DEV_KEY}` }));
    await h2Response(session.request({ ":path": "/ready" }));
    link.silence();
    service.stop("SIGINT");
    await eventually(() => expect(service.code).toBe(0), 10_000);
  });
});

test("TLS serves both protocols by ALPN, and SIGHUP reloads the certificate", async () => {
  const directory = tempDir();
  const first = await writeCertificate(directory);
  const service = await startService({
    STRATHON_AUTH_TLS_CERT_FILE: first.certFile,
    STRATHON_AUTH_TLS_KEY_FILE: first.keyFile,
  });
  const trusting = ({ cert }) => ({ ca: cert, servername: "localhost" });
  const origin = `https://127.0.0.1:${service.port}`;
  async function expectServed(certificate) {
    const session = h2Session(origin, trusting(certificate));
    expect([(await h2Response(session.request({ ":path": "/ready" }))).status, session.alpnProtocol]).toEqual([
      200,
      "h2",
    ]);
    const [response] = await once(
      get(`${origin}/ready`, { ...trusting(certificate), agent: false, ALPNProtocols: ["http/1.1"] }),
      "response",
    );
    expect([response.statusCode, response.socket.alpnProtocol]).toEqual([200, "http/1.1"]);
    const verifier = createVerifier({ endpoint: origin, tls: trusting(certificate) });
    defer(verifier.close);
    expect((await verifier.verify(`Bearer ${DEV_KEY}`)).scopes).toEqual(["*"]);
  }
  await expectServed(first);
  await expect(service.rest("GET", "/ready")).rejects.toThrow();

  writeFileSync(first.certFile, "half written");
  service.child.kill("SIGHUP");
  await service.says(/keeping the old certificate/);
  await expectServed(first);
  const second = await writeCertificate(directory);
  service.child.kill("SIGHUP");
  await service.says(/certificate reloaded/);
  await expectServed(second);
});

test("logs are JSON with request ids and no line per verification; metrics count on their own port", async () => {
  const service = await startService({ STRATHON_AUTH_METRICS_PORT: "0" });
  const metricsOrigin = `http://127.0.0.1:${(await service.says(/"metrics_port":(\d+)/))[1]}`;
  const scrape = async () =>
    (await http(metricsOrigin, "GET", "/metrics")).text.split("\n").filter((line) => line.startsWith("strathon_"));
  const { key } = await service.mint();
  const { headers } = await service.rest("GET", "/v1/api_keys");
  await service.says(new RegExp(`"request_id":"${headers["x-request-id"]}".*ListKeys`));
  const [logged, series] = [service.stdout, (await scrape()).length];

  for (let n = 0; n < 10; n++)
    await Promise.all([service.verify(key), service.verify(randomKey()), service.verify(key, "?scope=a:b")]);
  const lines = await scrape();
  const value = (name) => Number(lines.find((line) => line.startsWith(`strathon_auth_${name} `)).split(" ")[1]);
  expect(
    ["ok", "unauthenticated", "permission_denied"].map((outcome) => value(`verifications_total{outcome="${outcome}"}`)),
  ).toEqual([12, 10, 10]);
  expect(value('lease_requests_total{result="hit"}')).toBeGreaterThan(10);
  expect([value("verification_duration_seconds_count"), value("database_errors_total"), lines.length]).toEqual([
    32,
    0,
    series,
  ]);
  expect(value("lookup_batch_size_sum")).toBeGreaterThanOrEqual(12);
  expect(service.stdout).toBe(logged);
  for (const line of logged.trim().split("\n"))
    expect(JSON.parse(line)).toMatchObject({ level: expect.any(String), msg: expect.any(String) });
  expect((await service.rest("GET", "/metrics")).status).toBe(404);

  await service.sql`alter table strathon_auth.api_keys rename to gone`;
  expect(await service.status(randomKey())).toBe(503);
  expect(await scrape()).not.toContain("strathon_auth_database_errors_total 0");
});
