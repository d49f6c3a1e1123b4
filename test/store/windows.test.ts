// Where the windows of a day, a week and a month start and end.
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { createTenant } from "../support/limits.js";
import { rpcClient } from "../support/protocols.js";
import { DEV_KEY, startReplica } from "../support/service.js";

const [BERLIN, NEW_YORK] = ["Europe/Berlin", "America/New_York"];
const short = (time) => new Date(time).toISOString().slice(0, 16);
const exact = (time) => `${time}:00.000000+00:00`;

let [service, sql, setClock] = [];
beforeAll(async () => {
  const database = await createDatabase();
  sql = database.sql;
  setClock = await stopClock(database, "2028-02-10T12:00:00Z");
  service = await startReplica(database.url);
});

async function boundsOf(per, moment, anchor, zone) {
  const [bounds] = await sql`
    select * from strathon_auth.window_bounds(${per}, ${moment}::timestamptz, ${anchor}::timestamptz, ${zone}::text)`;
  return [bounds.starts_at, bounds.ends_at];
}

describe("as arithmetic", () => {
  // All times are in UTC.
  test.each([
    ["week", "2026-12-20T23:59", null, null, "2026-12-14T00:00", "2026-12-21T00:00"],
    ["week", "2026-12-21T00:00", null, null, "2026-12-21T00:00", "2026-12-28T00:00"],
    ["week", "1999-12-31T12:00", null, null, "1999-12-27T00:00", "2000-01-03T00:00"],
    ["week", "2027-01-01T00:00", "2027-03-04T10:30", null, "2026-12-31T10:30", "2027-01-07T10:30"],
    ["month", "2027-02-01T00:00", "2027-01-31T09:00", null, "2027-01-31T09:00", "2027-02-28T09:00"],
    ["month", "2027-02-28T09:00", "2027-01-31T09:00", null, "2027-02-28T09:00", "2027-03-31T09:00"],
    ["month", "2028-02-29T08:59", "2027-01-31T09:00", null, "2028-01-31T09:00", "2028-02-29T09:00"],
    ["month", "2026-12-01T00:00", "2030-03-31T00:00", null, "2026-11-30T00:00", "2026-12-31T00:00"],
    ["month", "2100-03-01T00:00", "2028-02-29T00:00", null, "2100-02-28T00:00", "2100-03-29T00:00"],
    ["month", "2027-03-15T00:00", null, BERLIN, "2027-02-28T23:00", "2027-03-31T22:00"],
    // In Berlin, the anchor is on the 1st.
    ["month", "2027-04-15T00:00", "2027-01-31T23:30", BERLIN, "2027-03-31T22:30", "2027-04-30T22:30"],
    ["day", "2027-03-28T12:00", null, BERLIN, "2027-03-27T23:00", "2027-03-28T22:00"],
    ["day", "2027-10-31T12:00", null, BERLIN, "2027-10-30T22:00", "2027-10-31T23:00"],
    ["day", "2027-06-01T00:00", null, "Asia/Kathmandu", "2027-05-31T18:15", "2027-06-01T18:15"],
    // 02:30 is skipped on 14 March, and 01:30 comes twice on 7 November.
    ["day", "2027-03-14T12:00", "2027-01-01T07:30", NEW_YORK, "2027-03-14T07:30", "2027-03-15T06:30"],
    ["day", "2027-11-07T06:00", "2027-01-01T06:30", NEW_YORK, "2027-11-06T05:30", "2027-11-07T06:30"],
    ["day", "2027-11-07T06:00", "2027-11-07T05:30", NEW_YORK, "2027-11-07T05:30", "2027-11-08T06:30"],
    // Samoa had no 30 December 2011.
    ["day", "2011-12-30T10:00", null, "Pacific/Apia", "2011-12-30T10:00", "2011-12-31T10:00"],
  ])("the %s that holds %s, anchored at %s in %s", async (per, moment, anchor, zone, start, end) => {
    expect((await boundsOf(per, `${moment}Z`, anchor && `${anchor}Z`, zone)).map(short)).toEqual([start, end]);
  });

  test("every moment is in one window, and the next starts where it ends", async () => {
    const time = fc.integer({ min: 0, max: 2 ** 31 - 1 }).map((n) => new Date(n * 3000));
    const zone = fc.constantFrom(null, BERLIN, NEW_YORK, "Australia/Lord_Howe", "America/Havana", "Pacific/Kiritimati");
    const cases = fc.tuple(fc.constantFrom("day", "week", "month"), time, fc.option(time), zone);
    for (const [per, moment, anchor, name] of fc.sample(cases, { seed: 20261221, numRuns: 200 })) {
      const [start, end] = await boundsOf(per, moment, anchor, name);
      expect([start <= moment, moment < end, (await boundsOf(per, end, anchor, name))[0]]).toEqual([true, true, end]);
    }
  });
});

describe("through the service", () => {
  const month = (settings) => [{ amount: 100, per: "month", ...settings }];
  const change = ({ slug }, limits) => service.rest("PATCH", `/v1/projects/${slug}`, { limits });
  const windowsOf = async (tenant) => (await tenant.periods()).map(({ start, end }) => [start, end].map(short));
  async function moveTo(time) {
    await setClock(`${time}Z`);
    await sleep(600);
  }

  test("a schedule shows in the headers, and a change of it waits for a window that is spent in", async () => {
    await moveTo("2028-02-10T12:00");
    const [spent, untouched] = [await createTenant(service, month()), await createTenant(service, month())];
    const anchored = await createTenant(service, [
      ...month({ anchor: "2028-01-31T09:00:00Z" }),
      { amount: 9, per: "week", time_zone: BERLIN },
    ]);
    expect((await service.verify(anchored.key)).headers).toMatchObject({
      "ratelimit-policy": `"project-month";q=100;w=${29 * 86_400}, "project-week";q=9;w=604800`,
      ratelimit: `"project-month";r=99;t=${(19 * 24 - 3) * 3600}, "project-week";r=8;t=${(3 * 24 + 11) * 3600}`,
    });
    await Promise.all([service.status(spent.key, "?cost=100"), service.status(untouched.key, "?cost=0")]);
    await Promise.all([spent, untouched].map((tenant) => change(tenant, month({ anchor: "2028-01-15" }))));
    expect((await service.rest("GET", `/v1/projects/${untouched.slug}`)).json.limits_used).toEqual([
      { amount: 100, per: "month", used: 0, resets_at: exact("2028-02-15T00:00") },
    ]);

    const statuses = [];
    for (const time of ["2028-02-10T12:00", "2028-02-20T00:00", "2028-03-02T00:00", "2028-03-15T00:00"]) {
      await moveTo(time);
      statuses.push([await service.status(spent.key), await service.status(untouched.key)]);
    }
    expect(statuses.map(([first]) => first)).toEqual([429, 429, 200, 200]);
    expect(await windowsOf(spent)).toEqual([
      ["2028-03-15T00:00", "2028-04-15T00:00"],
      ["2028-03-01T00:00", "2028-03-15T00:00"],
      ["2028-02-01T00:00", "2028-03-01T00:00"],
    ]);
    expect(await windowsOf(untouched)).toEqual([
      ["2028-03-15T00:00", "2028-04-15T00:00"],
      ["2028-02-15T00:00", "2028-03-15T00:00"],
      ["2028-02-10T12:00", "2028-02-15T00:00"],
    ]);
  });

  test("an update that leaves the anchor or the time zone out keeps it, and null clears it", async () => {
    const schedule = { anchor: exact("2028-01-31T09:00"), time_zone: BERLIN };
    const [{ id }, { slug }] = [
      await service.mint({ limits: month(schedule) }),
      await createTenant(service, month(schedule)),
    ];
    async function follow(path) {
      const seen = [];
      for (const limits of [month(), month({ anchor: null }), null, month()]) {
        const answered = (await service.rest("PATCH", path, { limits })).json.limits;
        expect((await service.rest("GET", path)).json.limits).toEqual(answered);
        seen.push(answered);
      }
      expect(seen).toEqual([month(schedule), month({ time_zone: BERLIN }), null, month()]);
    }
    await Promise.all([`/v1/api_keys/${id}`, `/v1/projects/${slug}`].map(follow));
  });

  test("over RPC, flags clear them", async () => {
    const { slug } = await createTenant(service, month({ anchor: "2028-01-31", time_zone: BERLIN }));
    const request = { slug, limits: month({ clearTimeZone: true }) };
    const { project } = await rpcClient("connect-json", service.origin)("UpdateProject", request, DEV_KEY);
    expect(project.limits).toEqual([{ amount: "100", per: "month", anchor: "2028-01-31T00:00:00Z" }]);
  });

  test("changing a key's schedule counts as raising its limit, and a rotated key's cannot be changed", async () => {
    const schedule = { anchor: exact("2028-01-31T09:00") };
    const old = await service.mint({ scopes: ["a:b"], limits: month(schedule) });
    const { key: weak } = await service.mint({ scopes: ["api_keys:write"] });
    const successor = (await service.rest("POST", `/v1/api_keys/${old.id}/rotate`)).json;
    expect(successor.limits).toEqual(month(schedule));
    const patch = async ({ id }, settings, key) =>
      (await service.rest("PATCH", `/v1/api_keys/${id}`, { limits: month(settings) }, key)).status;
    const attempts = [
      patch(successor, { time_zone: BERLIN }, weak),
      patch(successor, { amount: 5 }, weak),
      patch(old, { anchor: null }),
      patch(old, { amount: 5 }),
    ];
    expect(await Promise.all(attempts)).toEqual([403, 200, 404, 200]);
  });

  test.each([
    [{ per: "total", anchor: "2028-01-01" }, "anchor: is only for a limit per day, week or month"],
    [{ per: "hour", time_zone: BERLIN }, "time_zone: is only for a limit per day, week or month"],
    [{ anchor: "2028-01-01T00:00:00.5Z" }, "anchor: must be in whole seconds"],
    [{ anchor: "1969-12-31" }, "anchor: must be in the years 1970 to 9999"],
    [{ anchor: "31/01/2028" }, 'anchor: "31/01/2028" is not a time'],
    [{ time_zone: 1 }, "time_zone: must be a string"],
    ...["Mars/Olympus", "", "UTC+3", "+03:00", "CET"].map((name) => [
      { time_zone: name },
      `time_zone: "${name}" is not an IANA`,
    ]),
  ])("%j is refused by name", async (settings, problem) => {
    const { status, json } = await service.rest("POST", "/v1/api_keys", { name: "n", limits: month(settings) });
    expect([status, json.detail]).toEqual([400, expect.stringContaining(`limits[0].${problem}`)]);
  });
});
