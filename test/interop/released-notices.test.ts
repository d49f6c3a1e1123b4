// A replica of 0.2.0 knows nothing of notices, but what it spends and mints gets them.
import { expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { createTenant, total } from "../support/limits.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { inHours, load, startReplica } from "../support/service.js";

test("what a replica of 0.2.0 spends and mints gets its notices", async () => {
  const { main } = await buildRelease(RELEASES.find(({ version }) => version === "0.2.0").commit);
  const { url, sql } = await createDatabase();
  const old = await startReplica(url, {}, [], main);
  const tenant = await createTenant(old, total(1000));
  await startReplica(url);

  const key = await old.mint({ expires_at: inHours(168 + 5 / 3600) });
  const notices = async ({ id }) =>
    (
      await sql`select action from strathon_auth.audit_events
        where resource_id = ${id} and actor_id = 'notices' order by occurred_at`
    ).map(({ action }) => action);
  const traffic = load(2, () => old.status(tenant.key));
  await expect.poll(() => notices(tenant), { timeout: 60_000 }).toEqual(["limit.near", "limit.reached"]);
  await traffic.stop();
  expect(await tenant.used()).toEqual([1000]);
  await expect.poll(() => notices(key)).toEqual(["api_key.expiring"]);
});
