// The reports that billing code reads: periods, usage across projects, months, and all of them as CSV.
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { insertBulkProjects } from "../support/bulk-projects.js";
import { insertBulkKeys } from "../support/database.js";
import { createTenant } from "../support/limits.js";
import { eventually } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { DEFAULT_PROJECT, DEV_KEY, DEV_KEY_ID, startService, UNKNOWN_ID } from "../support/service.js";

const DAY = 86_400_000;
const WHOLE_PROJECT = "00000000-0000-0000-0000-000000000000";
// These tests take today and this month as fixed, so they do not start in the last minute of a day.
while (Date.now() % DAY > DAY - 60_000) await sleep(1000);
const now = new Date();
/** The start of a month in UTC, counted from this one. */
const month = (offset) => Date.UTC(now.getUTCFullYear(), now.getUTCMonth() + offset);
const iso = (ms) => new Date(ms).toISOString();
const shown = (ms) => iso(ms).replace("Z", "000+00:00");
const between = (from, to) => `from=${iso(from)}&to=${iso(to)}`;

let service = null;

beforeAll(async () => {
  // The replica prunes as it starts, and by default would delete the older months that the tests insert.
  service = await startService({ STRATHON_AUTH_USAGE_DAYS: "400" });
});

const get = (path, key, headers) => service.rest("GET", `/v1/usage${path}`, undefined, key, headers);

async function read(path, key, headers) {
  const { status, text, json } = await get(path, key, headers);
  expect(status, text).toBe(200);
  return json.data;
}

async function readPages(path) {
  const pages = [];
  for (let cursor = ""; cursor !== null; ) {
    const { json } = await get(`${path}&cursor=${cursor}`);
    pages.push(json.data);
    cursor = json.next_cursor;
  }
  return pages;
}

async function readCsv(path, key) {
  const { status, headers, text } = await get(`${path}${path.includes("?") ? "&" : "?"}format=csv`, key);
  expect([status, headers["content-type"], text.at(-1)], text).toEqual([200, "text/csv; charset=utf-8", "\n"]);
  return text.slice(0, -1).split("\n");
}

const asLine = (row) => Object.values(row).join();

const addPeriod = (projectId, per, start, end, used) => service.sql`
  insert into strathon_auth.limit_periods (project_id, meter_id, per, starts_at, ends_at, amount, used, closed)
  values (${projectId}, ${projectId}, ${per}, ${iso(start)}, ${iso(end)}, ${Number.MAX_SAFE_INTEGER}, ${used}, true)`;

const addDay = (projectId, start, accepted, keyId = WHOLE_PROJECT) => service.sql`
  insert into strathon_auth.usage (span, start, project_id, key_id, accepted, forbidden, limited, cost)
  values ('day', ${iso(start)}, ${projectId}, ${keyId}, ${accepted}, 1, 2, ${accepted * 10})`;

describe("periods", () => {
  test("the current window is listed once something is spent in it", async () => {
    const tenant = await createTenant(service, [{ amount: 50, per: "month" }]);
    expect((await get("/periods", tenant.key)).json).toEqual({ data: [], next_cursor: null });
    expect(await service.status(tenant.key, "?cost=51")).toBe(429);
    expect(await read("/periods", tenant.key)).toEqual([]);
    await service.verify(tenant.key, "?cost=7");
    const [start, end] = [shown(month(0)), shown(month(1))];
    const owner = { project_id: tenant.id, project_slug: tenant.slug, key_id: null };
    expect(await read("/periods", tenant.key)).toEqual([
      { ...owner, per: "month", start, end, amount: 50, used: 7, closed: false },
    ]);
    expect(await readCsv("/periods", tenant.key)).toEqual([
      "project_id,project_slug,key_id,per,start,end,amount,used,closed",
      `${tenant.id},${tenant.slug},,month,${start},${end},50,7,false`,
    ]);
    const answer = await rpcClient("grpc-js", service.origin)("ListPeriods", {}, tenant.key);
    expect(JSON.stringify(answer)).toContain(tenant.slug);
  });

  test("a key and its successors share theirs, under the first key's id", async () => {
    const tenant = await createTenant(service, []);
    const first = await tenant.mint([{ amount: 50, per: "month" }]);
    await service.verify(first.key, "?cost=2");
    const { json: second } = await service.rest("POST", `/v1/api_keys/${first.id}/rotate`, {}, tenant.key);
    await service.verify(second.key, "?cost=3");
    for (const { id } of [first, second]) {
      expect(await read(`/periods?key_id=${id}`, tenant.key)).toMatchObject([{ key_id: first.id, used: 5 }]);
    }
    expect(await read("/periods", tenant.key)).toEqual([]);
    expect((await read("/periods?all_projects=true")).filter(({ key_id }) => key_id)).toEqual([]);
    for (const id of [first.id, tenant.id, DEFAULT_PROJECT, UNKNOWN_ID]) {
      expect((await get(`/periods?key_id=${id}`)).status).toBe(404);
    }
  });

  test("they run newest first, and filters go by the start", async () => {
    const { id, key } = await createTenant(service, []);
    for (const n of [1, 2, 3]) await addPeriod(id, "month", month(-n), month(1 - n), n);
    await addPeriod(id, "day", month(-2) + DAY, month(-2) + 2 * DAY, 9);
    await addPeriod(id, "day", month(-2), month(-2) + DAY, 0);
    const used = async (query) => (await read(`/periods?${query}`, key)).map(({ used }) => used);
    expect(await used("")).toEqual([1, 9, 2, 3]);
    expect(await used("per=month")).toEqual([1, 2, 3]);
    expect(await used(between(month(-2), month(-1)))).toEqual([9, 2]);
    expect(await used(`from=${iso(month(-2) + 1)}`)).toEqual([1, 9]);
    expect(await read("/periods?limit=1", key)).toMatchObject([{ amount: Number.MAX_SAFE_INTEGER, closed: true }]);
  });
});

describe("usage across projects", () => {
  test("covers whole days, leaves out `to`, and includes deleted projects", async () => {
    const [quiet, busy] = [await service.project(), await service.project()];
    const day = month(-4);
    for (const n of [-1, 0, 1, 2]) await addDay(quiet.id, day + n * DAY, 10 + n);
    await addDay(busy.id, day, 100);
    await addDay(busy.id, day, 100, UNKNOWN_ID);
    await addPeriod(busy.id, "month", month(-4), month(-3), 1000);
    await service.rest("DELETE", `/v1/projects/${busy.slug}`);

    const named = ({ id, slug }) => ({ project_id: id, project_slug: slug, name: "Test" });
    const expected = [
      { ...named(busy), accepted: 100, forbidden: 1, limited: 2, cost: 1000 },
      { ...named(quiet), accepted: 21, forbidden: 2, limited: 4, cost: 210 },
    ];
    expect(await read(`/projects?${between(day, day + 2 * DAY)}`)).toEqual(expected);
    expect(await read(`/projects?${between(day + DAY - 1, day + DAY + 1)}`)).toEqual(expected);
    expect(await read(`/projects?to=${iso(day + 2 * DAY)}`)).toEqual(expected);
    expect(await read(`/projects?${between(day, day)}`)).toEqual([]);
    expect(await read(`/periods?all_projects=true&${between(day, day + 1)}`)).toMatchObject([
      { project_slug: busy.slug, used: 1000 },
    ]);
    expect(await read("/periods", DEV_KEY, { "strathon-project": busy.slug })).toMatchObject([{ used: 1000 }]);
  });

  test("adds what is still in the log to today's totals", async () => {
    const { id } = await service.project();
    await addDay(id, Math.floor(Date.now() / DAY - 1) * DAY, 5);
    await service.sql`
      insert into strathon_auth.usage_log (bucket, hour, project_ids, key_ids, used_at, accepted, forbidden, limited, cost)
      values (${Number.parseInt(id.slice(-2), 16)}, date_trunc('hour', now()), array[${id}, ${id}]::uuid[],
        array[${WHOLE_PROJECT}, ${UNKNOWN_ID}]::uuid[], '{-1,-1}', '{3,3}', '{0,0}', '{0,0}', '{4,4}')`;
    expect(await read("/projects")).toContainEqual(expect.objectContaining({ project_id: id, accepted: 8, cost: 54 }));
  });
});

test("a month adds up its days, also those outside `from` and `to`", async () => {
  const { id, api_key: key } = await service.project();
  await addDay(id, month(-2) - DAY, 1);
  await addDay(id, month(-2), 20);
  await addDay(id, month(-1) - DAY, 300);
  const series = async (query) =>
    (await read(`?interval=month&${query}`, key)).map(({ start, accepted }) => [start, accepted]);
  expect(await series(between(month(-3), month(0)))).toEqual([
    [shown(month(-3)), 1],
    [shown(month(-2)), 320],
    [shown(month(-1)), 0],
  ]);
  expect(await series(between(month(-2) + 5 * DAY, month(-2) + 6 * DAY))).toEqual([[shown(month(-2)), 320]]);
  expect(await series("from=1970-01-01&to=1970-02-01")).toEqual([[shown(0), 0]]);
  await service.verify(key);
  await eventually(async () => expect((await series("")).slice(11)).toEqual([[shown(month(0)), 1]]));
  const rows = await read("?interval=month", key);
  expect(await readCsv("?interval=month", key)).toEqual(["start,accepted,forbidden,limited,cost", ...rows.map(asLine)]);
});

describe("long reports", () => {
  const COUNT = 2100;
  const range = between(month(-6), month(-5));

  beforeAll(async () => {
    await insertBulkProjects(service.sql, COUNT);
    await insertBulkKeys(service.sql, COUNT);
    await service.sql`
      insert into strathon_auth.limit_periods (project_id, meter_id, per, starts_at, ends_at, amount, used, closed)
      select id, id, 'month', ${iso(month(-6))}, ${iso(month(-5))}, 10, 1, true
      from strathon_auth.projects where slug like 'tenant-%'`;
    // Many rows share a count, so that pages end in the middle of a tie.
    await service.sql`
      insert into strathon_auth.usage (span, start, project_id, key_id, accepted, forbidden, limited, cost)
      select 'day', ${iso(month(-6))}, project_id, key_id, 1 + row_number() over () % 7, 0, 0, 1 from (
        select id as project_id, ${WHOLE_PROJECT}::uuid as key_id from strathon_auth.projects where slug like 'tenant-%'
        union all select project_id, id from strathon_auth.api_keys where project_id = ${DEFAULT_PROJECT} and id <> ${DEV_KEY_ID}
      ) owners`;
  });

  test.each([`/periods?all_projects=true&${range}`, `/projects?${range}`])("%s has each row once", async (path) => {
    const pages = await readPages(`${path}&limit=700`);
    const rows = pages.flat();
    expect(pages.map(({ length }) => length)).toEqual([700, 700, 700]);
    expect(new Set(rows.map(({ project_id }) => project_id)).size).toBe(COUNT);
    expect(rows).toEqual(rows.toSorted((a, b) => b.accepted - a.accepted));
    expect(await read(path)).toEqual(rows.slice(0, 100));
    for (const paging of ["", "&limit=5"]) {
      expect(await readCsv(path + paging)).toEqual([Object.keys(rows[0]).join(), ...rows.map(asLine)]);
    }
  });

  test("the CSV of keys has them all, whatever the limit", async () => {
    const busiest = (await read(`/keys?${range}&limit=1000`)).map(asLine);
    const [, ...lines] = await readCsv(`/keys?${range}`);
    expect([new Set(lines).size, lines.slice(0, 1000)]).toEqual([COUNT, busiest]);
    expect((await readCsv(`/keys?${range}&limit=3`)).slice(1)).toEqual(lines);
  });

  test("one list's cursor is refused by the other", async () => {
    const paths = [`/periods?all_projects=true&${range}`, `/projects?${range}`];
    for (const [from, to] of [paths, paths.toReversed()]) {
      const { json } = await get(`${to}&cursor=${(await get(from)).json.next_cursor}`);
      expect(json.detail).toMatch(/^cursor: /);
    }
  });
});

describe("CSV", () => {
  test.each([
    ["/keys", "key_id,name,key_prefix,accepted,forbidden,limited,cost"],
    ["/projects", "project_id,project_slug,name,accepted,forbidden,limited,cost"],
    ["/periods", "project_id,project_slug,key_id,per,start,end,amount,used,closed"],
  ])("%s has a header when it has no rows", async (path, header) => {
    expect(await readCsv(`${path}?to=2001-01-01`)).toEqual([header]);
    const { status, headers, text } = await service.rest("HEAD", `/v1/usage${path}?format=csv`);
    expect([status, headers["content-type"], text]).toEqual([200, "text/csv; charset=utf-8", ""]);
  });

  test.each([
    ["=1+1", "'=1+1"],
    ["@SUM(A1)", "'@SUM(A1)"],
    ['Müller, "Söhne"', '"Müller, ""Söhne"""'],
    ["a\n=1+1", '"a\n=1+1"'],
    ["a\r=1+1", '"a\r=1+1"'],
  ])("the name %j stays text in one cell", async (name, cell) => {
    const { id: projectId, api_key: admin } = await service.project();
    const { id, key_prefix } = await service.mint({ name }, admin);
    await addDay(projectId, month(-1), 4, id);
    const { text } = await get(`/keys?format=csv&from=${iso(month(-1))}`, admin);
    expect(text).toContain(`\n${id},${cell},${key_prefix},4,1,2,40\n`);
  });

  test.each(["", "/keys", "/projects", "/periods"])("/v1/usage%s checks the key, and then the format", async (path) => {
    for (const format of ["csv", "xml"]) expect((await get(`${path}?format=${format}`, null)).status).toBe(401);
    expect(await get(`${path}?format=xml`)).toMatchObject({
      status: 400,
      json: { detail: 'format: "xml" is not json or csv' },
    });
    expect((await get(`${path}?format=json`)).json.data).toBeInstanceOf(Array);
  });
});

describe.each(["json", "csv"])("as %s", (format) => {
  test.each(["/projects?", "/periods?all_projects=true&"])("%s needs projects:admin", async (path) => {
    const reader = await service.mint({ scopes: ["api_keys:read"] });
    for (const key of [reader.key, (await service.project()).api_key]) {
      const { status, json } = await get(`${path}format=${format}`, key);
      expect([status, json.detail]).toEqual([403, expect.stringContaining("projects:admin")]);
    }
  });

  test.each([
    ["/periods?per=total", "per"],
    ["/periods?key_id=x", "key_id"],
    ["/periods?from=2026-02-01&to=2026-01-01", "from"],
    ["/periods?limit=0", "limit"],
    [`/periods?all_projects=true&key_id=${DEV_KEY_ID}`, "all_projects"],
    ["/periods?all_projects=true", "all_projects", { "strathon-project": "default" }],
    ["/projects?from=2026-02-01&to=2026-01-01", "from"],
    ["/projects?to=soon", "to"],
    ["/keys?format=csv", "format"],
    ["?interval=month&from=1970-01-01&to=9999-01-01", "from"],
  ])("%s is a 400 that names %s", async (path, field, headers = {}) => {
    const { status, json } = await get(`${path}&format=${format}`, DEV_KEY, headers);
    expect([status, json.detail.split(":")[0]]).toEqual([400, field]);
  });
});
