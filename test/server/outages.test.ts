import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { startCluster } from "../support/cluster.js";
import { blocked, connectTo, createDatabase, holdTransaction, writesBlocked } from "../support/database.js";
import { cli, eventually } from "../support/process.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, load, randomKey, startReplica, startService } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const MESSAGE = "Service temporarily unavailable, try again";
const LEASE_MS = 500;

const TOO_LATE = "the 503 came too late";
// The service's timeouts add up to 1.7 s, so a short stall of the machine can break the deadline. A stall only adds
// time, so one attempt that meets the deadline shows that the timeouts fit. No other failure is tried again.
const RETRY_IF_LATE = { retry: { count: 2, condition: new RegExp(TOO_LATE) } };

/** The two deadlines here are the service's promises, not measures of speed. */
async function expectOutageAndRecovery(service, breakIt, mendIt) {
  const clients = PROTOCOLS.map((protocol) => rpcClient(protocol, service.origin));
  const [{ key }] = await service.fillPool();
  await service.verify(key);
  await breakIt();

  // The dev key's lease still runs, so these get as far as the database.
  const startedAt = performance.now();
  const writes = await Promise.all([
    service.rest("POST", "/v1/api_keys", { name: "n" }),
    service.rest("GET", "/v1/api_keys"),
  ]);
  expect(writes.map(({ status }) => status)).toEqual([503, 503]);
  expect(performance.now() - startedAt, TOO_LATE).toBeLessThan(2000);
  await sleep(LEASE_MS);

  for (let round = 0; round < 2; round++) {
    const sentAt = performance.now();
    const [rest, rpcs] = await Promise.all([
      Promise.all([
        service.verify(key),
        service.verify(randomKey()),
        service.rest("GET", "/v1/forward_auth/-"),
        service.rest("GET", "/ready"),
      ]),
      Promise.all(
        clients.flatMap((rpc) => [
          rpc("VerifyKey", { key }),
          rpc("BatchVerifyKeys", { requests: [{ key }] }),
          rpc("ListKeys", {}, DEV_KEY),
        ]),
      ),
    ]);
    expect(performance.now() - sentAt, TOO_LATE).toBeLessThan(2000);
    for (const answer of rest)
      expect(answer).toMatchObject({ status: 503, json: { detail: MESSAGE }, headers: { "retry-after": "1" } });
    for (const answer of rpcs) expect(answer).toEqual({ code: "unavailable", message: MESSAGE });
  }
  expect((await service.rest("GET", "/health")).status).toBe(200);

  await mendIt();
  await service.fillPool(10_000);
  expect(await service.status(key)).toBe(200);
}

test("Postgres stopped: 503 within 2 s, and service again within 10 s of its return", RETRY_IF_LATE, async () => {
  const cluster = await startCluster();
  await expectOutageAndRecovery(await startReplica(cluster.url), cluster.stop, cluster.start);
});

test("Postgres silent on half-open sockets: the same", RETRY_IF_LATE, async () => {
  const link = await createLink((await createDatabase()).url);
  await expectOutageAndRecovery(await startReplica(link.url), link.silence, link.restore);
});

test("a standby is refused, at start and under a running service", async () => {
  const cluster = await startCluster();
  const service = await startReplica(cluster.url);
  await cluster.stop();
  writeFileSync(join(cluster.data, "standby.signal"), "");
  await cluster.start();
  await eventually(async () => {
    expect([await service.status(DEV_KEY), await service.status(randomKey())]).toEqual([503, 503]);
    expect(service.stdout).toContain("this server is a standby");
  });
  expect(await cli(["serve"], service.env)).toMatchObject({ code: 1, stderr: expect.stringContaining("primary") });
});

test("under overload the excess gets 503, within a small heap", async () => {
  const link = await createLink((await createDatabase()).url);
  const service = await startReplica(link.url, {}, ["--max-old-space-size=128"]);
  const rpc = rpcClient("grpc-js", service.origin);
  const requests = Array.from({ length: 1000 }, () => ({ key: randomKey() }));
  link.silence();
  const answers = await Promise.all(Array.from({ length: 60 }, () => rpc("BatchVerifyKeys", { requests })));
  expect(new Set(answers.map(({ code }) => code))).toEqual(new Set(["unavailable"]));
  link.restore();
  await eventually(async () => expect(await service.status(DEV_KEY)).toBe(200), 10_000);
});

test("locked rows and waiting writers hold up no verification", async () => {
  const service = await startService({ STRATHON_AUTH_POOL_SIZE: "1" });
  const { id, key } = await service.mint();
  await service.sql`insert into strathon_auth.api_key_usage values (${id}, '2020-01-01Z')`;
  const commit = await holdTransaction(service.sql, async (sql) => {
    await sql`select from strathon_auth.api_keys where id = ${id} for update`;
    await sql`select from strathon_auth.api_key_usage for update`;
  });
  const busy = load(2, () => service.status(key).finally(() => sleep(10)));
  await blocked(service.sql, 1, /usage_writers/);
  const writer = service.rest("PATCH", `/v1/api_keys/${id}`, { name: "blocked" });
  await writesBlocked(service.sql, 1);
  expect((await writer).status).toBe(503);
  expect(new Set((await busy.stop()).map(({ value }) => value))).toEqual(new Set([200]));
  await commit();
  await eventually(async () =>
    expect(
      await service.sql`select from strathon_auth.api_key_usage where key_id = ${id} and last_used_at > '2021-01-01Z'`,
    ).toHaveLength(1),
  );
});

test.each(["the service", "Postgres"])("SIGKILL of %s loses no acknowledged write", async (victim) => {
  const cluster = await startCluster();
  const sql = connectTo(cluster.url);
  await sql`alter database postgres set synchronous_commit = off`;
  const service = await startReplica(cluster.url);
  const created = [];
  const revoked = [];
  const writers = load(8, async (loop) => {
    const { id } = await service.mint();
    created.push(id);
    if (loop > 1 && (await service.rest("DELETE", `/v1/api_keys/${id}`)).status === 204) revoked.push(id);
  });
  await eventually(() => expect(revoked.length).toBeGreaterThan(10));
  await (victim === "Postgres" ? cluster.kill() : service.stop("SIGKILL"));
  await writers.stop();
  if (victim === "Postgres") await cluster.start();

  const rows = await eventually(
    () => sql`
    select k.id, k.revoked_at is not null as revoked,
      array(select action from strathon_auth.audit_events where resource_id = k.id::text order by 1) as actions
    from strathon_auth.api_keys k`,
  );
  expect(rows.map(({ id }) => id)).toEqual(expect.arrayContaining(created));
  expect(rows.filter((row) => row.revoked).map(({ id }) => id)).toEqual(expect.arrayContaining(revoked));
  for (const row of rows)
    expect(row.actions).toEqual(row.revoked ? ["api_key.create", "api_key.revoke"] : ["api_key.create"]);
});
