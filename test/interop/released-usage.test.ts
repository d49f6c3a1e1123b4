// Release 0.2.0 and today's code share the usage log: each writes to it, folds it and reads it.
import { join } from "node:path";
import { expect, test } from "vitest";
import { foldUsage } from "../../src/store/usage/write.js";
import { bulkKey, connectAsService, createDatabase, insertBulkKeys } from "../support/database.js";
import { eventually, start } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { startReplica, whenListening } from "../support/service.js";

const KEYS = 300;

test("0.2.0 and today's code give the same counts, whichever of them wrote or folded", async () => {
  const { root, main } = await buildRelease(RELEASES.find(({ version }) => version === "0.2.0").commit);
  const { url, sql } = await createDatabase();
  const env = {
    DATABASE_URL: url,
    STRATHON_AUTH_HOST: "127.0.0.1",
    STRATHON_AUTH_PORT: "0",
    STRATHON_SEED_DEV_KEY: "true",
  };
  const released = await whenListening(start(process.execPath, [main, "serve"], { env }));
  const { id: projectId, api_key: admin } = await released.project();
  await insertBulkKeys(sql, KEYS, { projectId });
  const requests = Array.from({ length: KEYS }, (_, n) => ({ key: bulkKey(n + 1) }));
  const logged = async () => (await sql`select from strathon_auth.usage_log`).length;
  let rounds = 0;

  async function useEveryKey({ origin }) {
    expect((await rpcClient("grpc-js", origin)("BatchVerifyKeys", { requests })).code).toBe("ok");
    rounds++;
  }
  async function checkedLastUses(replica) {
    const read = async (path) => (await replica.rest("GET", path, undefined, admin)).json;
    const accepted = async (path) => (await read(path)).data.map((row) => row.accepted);
    expect(await accepted("/v1/usage/keys?limit=1000")).toEqual(Array(KEYS).fill(rounds));
    expect((await accepted("/v1/usage")).reduce((sum, count) => sum + count)).toBe(KEYS * rounds);
    const times = (await read("/v1/api_keys?search=bulk&limit=1000")).api_keys.map((key) => key.last_used_at);
    expect(times.filter(Boolean)).toHaveLength(KEYS);
    return times;
  }

  // These rows are in the log when the migration sets the floor.
  await useEveryKey(released);
  await eventually(async () => expect(await logged()).toBeGreaterThan(0));
  const today = await startReplica(url);
  const expectAgreement = () =>
    eventually(async () => expect(await checkedLastUses(today)).toEqual(await checkedLastUses(released)));
  await expectAgreement();

  const folder = await connectAsService(url);
  const releasedFold = (await import(join(root, "dist/src/store/usage/write.js"))).foldUsage;
  for (const fold of [foldUsage, releasedFold, foldUsage]) {
    await useEveryKey(today);
    await useEveryKey(released);
    await expectAgreement();
    await sql`update strathon_auth.usage_log set written_at = now() - interval '1 minute'`;
    while (await fold(folder));
    await eventually(async () => expect(await logged()).toBe(0));
    await expectAgreement();
  }
});
