// Events that 0.2.0 writes, before the upgrade and beside today's code.
import { expect, test } from "vitest";
import { allSealed, insertBulkEvents, sealedEvents } from "../support/audit.js";
import { createDatabase } from "../support/database.js";
import { eventually } from "../support/process.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { load, startReplica } from "../support/service.js";

test("they are all sealed once, and those from before the upgrade come first, oldest first", async () => {
  const [{ url, sql }, release] = await Promise.all([createDatabase(), buildRelease(RELEASES[1].commit)]);
  const old = await startReplica(url, {}, [], release.main);
  const tenant = await old.project();
  // Many share a time, and they are not written in the order of their times.
  for (const day of [1, 3, 3, 2])
    await insertBulkEvents(sql, 700, { since: sql`make_date(2020, 1, ${day}::int)::timestamptz` });
  const earlier = await sql`
    select id from strathon_auth.audit_events where project_id <> ${tenant.id} order by occurred_at, id`;

  const minting = load(2, () => old.mint());
  const current = await startReplica(url);
  const mintedSoFar = minting.results.length;
  await eventually(() => expect(minting.results.length).toBeGreaterThan(mintedSoFar + 20));
  await minting.stop();
  await old.mint({}, tenant.api_key);
  await allSealed(sql);

  const events = await sealedEvents(current);
  const stored = await sql`select id from strathon_auth.audit_events where project_id <> ${tenant.id}`;
  const idsOf = (rows) => rows.map(({ id }) => id);
  expect(idsOf(events.slice(0, earlier.length))).toEqual(idsOf(earlier));
  expect([idsOf(events).sort(), events.at(-1).sequence_no]).toEqual([idsOf(stored).sort(), stored.length]);
  expect((await sealedEvents(current, tenant.api_key)).map((event) => event.sequence_no)).toEqual([1, 2]);
  expect((await current.rest("GET", `/v1/audit/events/${earlier[0].id}/verify`)).json.valid).toBe(true);
  expect((await old.rest("GET", "/v1/audit/events?limit=1")).status).toBe(200);
});
