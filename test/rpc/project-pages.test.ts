import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { insertBulkProjects, projectsInOrder } from "../support/bulk-projects.js";
import { createDatabase } from "../support/database.js";
import { cli } from "../support/process.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, startReplica, startService } from "../support/service.js";

const idsOf = (projects) => projects.map(({ id }) => id);
/** Only a page says what each project has used of its limits. */
const withoutUse = (projects) => projects.map(({ limits_used, limitsUsed, ...project }) => project);
const listWithCli = (service, ...flags) =>
  cli(["projects", "list", "--json", ...flags], { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY });

test("a search finds part of a name or a slug in any case, or an id, and takes no wildcards", async () => {
  const service = await startReplica((await createDatabase("template template0 locale 'C' encoding 'UTF8'")).url);
  const create = async (name, slug) => (await service.rest("POST", "/v1/projects", { name, slug })).json;
  const [bakery, gone] = [await create("Bäckerei ÖZ", "north-shop"), await create("Closed shop", "gone")];
  await create("100% (a.b)", "signs");
  await service.rest("DELETE", "/v1/projects/gone");
  const found = async (search, more = "") =>
    (await service.rest("GET", `/v1/projects?search=${encodeURIComponent(search)}${more}`)).json.data.map(
      ({ slug }) => slug,
    );

  for (const search of ["bÄckerei öz", "RTH-SH", "shop", bakery.id, bakery.id.slice(0, 8).toUpperCase()]) {
    expect(await found(search), search).toEqual(["north-shop"]);
  }
  for (const search of ["%", "(a.b", "."]) expect(await found(search), search).toEqual(["signs"]);
  for (const search of ["_", ".*", bakery.id.slice(0, 7), gone.id]) expect(await found(search), search).toEqual([]);
  expect(await found("shop", "&include_deleted=true")).toEqual(["gone", "north-shop"]);
  expect(idsOf(JSON.parse((await listWithCli(service, "--search", "SHOP")).stdout))).toEqual([bakery.id]);

  for (const query of ["limit=0", "limit=1001", "cursor=wrong", "search=%00", `search=${"a".repeat(201)}`]) {
    const { status, json } = await service.rest("GET", `/v1/projects?${query}`);
    expect([status, json.detail.split(":")[0]]).toEqual([400, query.split("=")[0]]);
  }
  const refused = await rpcClient("grpc-js", service.origin)("ListProjects", { limit: 0 }, DEV_KEY);
  expect(refused).toMatchObject({ code: "invalid_argument", message: expect.stringMatching(/^limit: /) });
});

describe("with 1,200 projects", () => {
  let service = null;
  let expected = null;
  beforeAll(async () => {
    service = await startService();
    await insertBulkProjects(service.sql, 1199);
    expected = await projectsInOrder(service.sql, "id");
  });

  test.each([
    [7, "", 1200],
    [600, "", 1200],
    [50, "tenant-11", 111],
  ])("pages of %i with the search '%s' lose and repeat nothing", async (limit, search, count) => {
    const ids = [];
    for (let cursor = ""; cursor !== null; ) {
      const { json } = await service.rest("GET", `/v1/projects?limit=${limit}&search=${search}&cursor=${cursor}`);
      expect(json.data).toHaveLength(Math.min(limit, count - ids.length));
      ids.push(...idsOf(json.data));
      cursor = json.next_cursor;
    }
    const slugs = await projectsInOrder(service.sql, "slug");
    expect(ids).toEqual(expected.filter((_, index) => slugs[index].includes(search)));
  });

  test("without a limit, REST and the CLI give every project, just as a page has it", async () => {
    const { json } = await service.rest("GET", "/v1/projects");
    expect([idsOf(json.data), json.next_cursor]).toEqual([expected, null]);
    expect(json.data.slice(0, 1000)).toEqual(
      withoutUse((await service.rest("GET", "/v1/projects?limit=1000")).json.data),
    );
    expect(withoutUse(JSON.parse((await listWithCli(service)).stdout))).toEqual(json.data);
  });

  test.each(PROTOCOLS)("without a limit, %s gives every project, just as a page has it", async (protocol) => {
    const list = (request) => rpcClient(protocol, service.origin)("ListProjects", request, DEV_KEY);
    const [all, page] = [await list({}), await list({ limit: 1000 })];
    expect([all.code, idsOf(all.projects), all.nextCursor]).toEqual(["ok", expected, undefined]);
    expect(all.projects.slice(0, 1000)).toEqual(withoutUse(page.projects));
    expect(idsOf((await list({ cursor: page.nextCursor })).projects)).toEqual(expected.slice(1000));
    expect((await list({ search: "TENANT 11" })).projects).toHaveLength(111);
  });

  test.each(PROTOCOLS)("if a later page fails, %s gives an error and no part of the list", async (protocol) => {
    // This project is on the last page, and an amount that is no number cannot be put in a message.
    const { sql } = service;
    const setLimits = async (limits) =>
      sql`update strathon_auth.project_limits set limits = ${limits}::text::jsonb where project_id = ${expected.at(-2)}`;
    await sql`alter table strathon_auth.project_limits drop constraint if exists project_limits_limits_check`;
    await setLimits('[{"amount": "many", "per": "day"}]');
    onTestFinished(() => setLimits("[]"));
    const list = (request) => rpcClient(protocol, service.origin)("ListProjects", request, DEV_KEY);
    expect((await list({ limit: 1000 })).code).toBe("ok");
    expect(await list({})).toEqual({ code: "internal", message: "internal error" });
  });
});

test("50,000 projects are listed within a small heap, over REST and as one message", async () => {
  // As objects, the whole list takes several times this much.
  const service = await startService({}, ["--max-old-space-size=64"]);
  await insertBulkProjects(service.sql, 50_000);
  const overRest = (await service.rest("GET", "/v1/projects")).json.data;
  const overRpc = (
    await service.rest("POST", "/strathon.auth.v1.ProjectService/ListProjects", {}, DEV_KEY, {
      "content-type": "application/json",
    })
  ).json.projects;
  expect([new Set(idsOf(overRest)).size, new Set(idsOf(overRpc)).size]).toEqual([50_001, 50_001]);
});
