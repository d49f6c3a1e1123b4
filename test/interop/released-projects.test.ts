// Release 0.2.0 knows nothing of the locks that order mints and project changes, and must be safe beside today's code.
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { createVerifier } from "../../src/client/index.js";
import { defer } from "../support/cleanup.js";
import { createDatabase, holdAuditLog, writesBlocked } from "../support/database.js";
import { start } from "../support/process.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { startReplica, whenListening } from "../support/service.js";

test("0.2.0 and today's code see each other's project changes, also in keys minted meanwhile", async () => {
  const { main } = await buildRelease(RELEASES.find(({ version }) => version === "0.2.0").commit);
  const { url, sql } = await createDatabase();
  const env = {
    DATABASE_URL: url,
    STRATHON_AUTH_HOST: "127.0.0.1",
    STRATHON_AUTH_PORT: "0",
    STRATHON_SEED_DEV_KEY: "true",
  };
  const released = await whenListening(start(process.execPath, [main, "serve"], { env }));
  // Its statements are prepared before the migration.
  await released.mint();
  const replicas = [released, await startReplica(url)];
  const statuses = (...keys) => Promise.all(replicas.flatMap((replica) => keys.map((key) => replica.status(key))));

  for (const [minter, changer] of [replicas, replicas.toReversed()]) {
    for (const isMintFirst of [true, false]) {
      const { slug, api_key } = await minter.project();
      expect(await statuses(api_key)).toEqual([200, 200]);
      await sleep(600);
      const mint = () => minter.mint({}, api_key);
      const change = () => changer.rest("PATCH", `/v1/projects/${slug}`, { limits: [{ amount: 0, per: "total" }] });

      const commit = await holdAuditLog(sql);
      const calls = [];
      for (const call of isMintFirst ? [mint, change] : [change, mint]) await writesBlocked(sql, calls.push(call()));
      await commit();
      const [{ key }, changed] = await Promise.all(isMintFirst ? calls : calls.reverse());
      expect([changed.status, await statuses(api_key, key)]).toEqual([200, [429, 429, 429, 429]]);

      expect((await changer.rest("DELETE", `/v1/projects/${slug}`)).status).toBe(204);
      expect(await statuses(api_key, key)).toEqual([401, 401, 401, 401]);
    }
  }
});

test("0.2.0 leaves a project's metadata and suspension as they are, and gives a client empty metadata", async () => {
  const { main } = await buildRelease(RELEASES.find(({ version }) => version === "0.2.0").commit);
  const { url } = await createDatabase();
  const released = await startReplica(url, {}, [], main);
  const today = await startReplica(url);
  const { slug, api_key } = await released.project();
  const path = `/v1/projects/${slug}`;
  const verifier = createVerifier({ endpoint: released.origin, timeoutMs: 10_000 });
  defer(verifier.close);
  await today.rest("PATCH", path, { metadata: { plan: "pro" } });
  expect((await verifier.verify(`Bearer ${api_key}`)).projectMetadata).toEqual({});

  await today.rest("PATCH", path, { suspended: true });
  const renamed = await released.rest("PATCH", path, { name: "New" });
  expect([renamed.status, renamed.headers["strathon-revision"]]).toEqual([200, "2"]);
  expect((await today.rest("GET", path)).json).toMatchObject({
    name: "New",
    metadata: { plan: "pro" },
    suspended: true,
  });
});
