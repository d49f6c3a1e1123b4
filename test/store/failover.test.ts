// Postgres that moves, or is far away. The deadlines here are the service's promises.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { allSealed } from "../support/audit.js";
import { createAuthority } from "../support/certificate.js";
import { startCluster, startPair } from "../support/cluster.js";
import { connectTo } from "../support/database.js";
import { eventually, freePort, ROOT } from "../support/process.js";
import { DEV_KEY, load, randomKey, startReplica } from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";

const hostOf = (url) => new URL(url).host;
const withHosts = (url, ...hosts) => url.replace(hostOf(url), hosts.join(","));

function expectServing(replicas) {
  const serves = async (replica) => expect(await replica.status((await replica.mint()).key)).toBe(200);
  return eventually(() => Promise.all(replicas.map(serves)), 10_000);
}

/** Mints on one replica, uses the key on the other and revokes it, in loops, and keeps what was acknowledged. */
function churn(replicas) {
  const seen = { minted: [], revoked: [], wrong: [] };
  const loops = load(6, async (loop) => {
    await sleep(20);
    const [writer, reader] = loop % 2 ? replicas : replicas.toReversed();
    const { id, key } = await writer.mint();
    seen.minted.push(id);
    const before = await reader.status(key);
    if (before !== 200 && before !== 503) seen.wrong.push(`${before} for a live key`);
    if ((await writer.rest("DELETE", `/v1/api_keys/${id}`)).status !== 204) return;
    seen.revoked.push({ id, key });
    if ((await reader.status(key)) === 200) seen.wrong.push("200 after a revoke");
  });
  return { ...seen, stop: loops.stop };
}

test.each(["one address", "several hosts"])("a failover under load, behind %s", async (route) => {
  const { primary, standby } = await startPair();
  const link = await createLink(primary.url);
  const url = route === "one address" ? link.url : withHosts(link.url, hostOf(link.url), hostOf(standby.url));
  const replicas = await Promise.all([startReplica(url), startReplica(url)]);
  const traffic = churn(replicas);
  await eventually(() => expect(traffic.revoked.length).toBeGreaterThan(5));

  // A machine that loses power closes no connection.
  link.silence();
  await primary.kill();
  if (route === "one address") {
    link.leadTo(standby.url);
    link.restore();
  }
  await Promise.all(replicas.map((replica) => replica.says(/this server is a standby/)));
  const sql = connectTo(standby.url);
  await sql`select pg_promote()`;
  await expectServing(replicas);

  const revokedBefore = traffic.revoked.length;
  await eventually(() => expect(traffic.revoked.length).toBeGreaterThan(revokedBefore + 5));
  await traffic.stop();
  expect(traffic.wrong).toEqual([]);
  const stored = await sql`select id from strathon_auth.api_keys`;
  expect(stored.map(({ id }) => id)).toEqual(expect.arrayContaining(traffic.minted));
  for (const { key } of traffic.revoked) for (const replica of replicas) expect(await replica.status(key)).toBe(401);
});

test("the primary is found behind any other hosts, and after its address has led to a standby", async () => {
  const { primary, standby } = await startPair({ synchronous: false });
  const demoted = await startCluster({ settings: ["default_transaction_read_only = on"] });
  const [link, silent] = [await createLink(primary.url), await createLink(primary.url)];
  silent.silence();
  const others = [`127.0.0.1:${await freePort()}`, ...[silent, standby, demoted].map(({ url }) => hostOf(url))];
  const { port } = new URL(link.url);
  await createLink(standby.url, { host: "127.0.0.2", port });
  const resolver = ["--import", `${ROOT}test/support/several-addresses.mjs`];
  const replicas = await Promise.all([
    startReplica(link.url),
    startReplica(withHosts(link.url, `cluster.test:${port}`), {}, resolver),
    startReplica(withHosts(link.url, ...others, hostOf(link.url))),
    startReplica(`${withHosts(link.url, hostOf(link.url), ...others)}?target_session_attrs=read-write`),
  ]);
  await expectServing(replicas);

  link.leadTo(standby.url);
  link.cut();
  await eventually(async () => {
    for (const replica of replicas) expect(await replica.status(randomKey())).toBe(503);
  });
  await sleep(1000);
  link.leadTo(primary.url);
  await expectServing(replicas);
});

test("a change that the synchronous standby lacks is not acknowledged, nor is its retry", async () => {
  const { primary, standby } = await startPair();
  const sql = connectTo(primary.url);
  await sql`alter database postgres set client_min_messages = error`;
  const service = await startReplica(primary.url);
  const [cancelled, timedOut] = await Promise.all([service.mint(), service.mint()]);
  const revoke = async ({ id }) => (await service.rest("DELETE", `/v1/api_keys/${id}`)).status;
  // Otherwise the sealer's commit could wait for the standby too, and be cancelled in place of the revoke's.
  await allSealed(sql);
  await standby.stop();

  const attempt = revoke(cancelled);
  await eventually(async () =>
    expect(
      await sql`select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep' and query = 'commit'`,
    ).toHaveLength(1),
  );
  expect([await attempt, await revoke(cancelled), await revoke(timedOut)]).toEqual([503, 503, 503]);
  await standby.start();
  await eventually(async () => expect([await revoke(cancelled), await revoke(timedOut)]).toEqual([404, 404]));
});

test("150 ms away, with TLS and SCRAM, a quiet replica answers on the connections that it has", async () => {
  const cluster = await startCluster(await (await createAuthority()).forPostgres());
  await (await startReplica(cluster.url)).stop();
  const link = await createLink(cluster.url, { roundTripMs: 150 });
  const service = await startReplica(`${link.url}?sslmode=require`);
  await sleep(7000);

  const connections = link.connections();
  expect([await service.status(DEV_KEY), await service.status(randomKey())]).toEqual([200, 401]);
  expect(link.connections()).toBe(connections);
  expect((await service.rest("GET", "/v1/api_keys")).status).toBe(200);
  const keys = await Promise.all([service.mint(), service.mint(), service.mint()]);
  const revokes = await Promise.all(keys.map(({ id }) => service.rest("DELETE", `/v1/api_keys/${id}`)));
  expect(revokes.map(({ status }) => status)).toEqual([204, 204, 204]);
  expect(service.stdout).not.toContain('"error"');
});
