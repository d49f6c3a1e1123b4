import { createServer } from "node:http";
import { beforeAll, expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { cli, eventually, listening } from "../support/process.js";
import { DEV_KEY, http, inHours, startReplica } from "../support/service.js";

let service = null;

beforeAll(async () => {
  const database = await createDatabase();
  await stopClock(database, "2028-02-10T12:00:00Z");
  service = await startReplica(database.url);
});

const run = (line, env = {}) =>
  cli(line.split(" "), { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY, ...env });
async function output(line, env) {
  const { stdout, stderr, code } = await run(line, env);
  expect(code, stderr).toBe(0);
  return stdout;
}
const json = async (line, env) => JSON.parse(await output(`${line} --json`, env));
const get = async (path) => (await service.rest("GET", path)).json;

async function customer(slug, limits, name = slug) {
  const body = { name, slug, limits, api_key_scopes: ["traces:write", "api_keys:read"] };
  return (await service.rest("POST", "/v1/projects", body)).json.api_key;
}

/** A proxy to the service. `intercept` runs before each call is passed on, and may give changes to its answer. */
async function through(intercept) {
  const proxy = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    const changes = await intercept(request.url);
    const { method, url, headers } = request;
    if (changes?.isUnknown) return void response.writeHead(404).end();
    const answer = await fetch(service.origin + url, {
      method,
      body: method === "GET" ? undefined : body,
      headers: Object.entries(headers).filter(([name]) => /^(authorization|content-type|i)/.test(name)),
    });
    const sent = { "content-type": answer.headers.get("content-type"), "strathon-revision": changes?.revision ?? 3 };
    response.writeHead(answer.status, sent).end(Buffer.from(await answer.arrayBuffer()));
  });
  return { STRATHON_ENDPOINT: await listening(proxy) };
}

test("a schedule applies to the limits that have periods, and can be changed without repeating them", async () => {
  const { id, limits } = await json("keys create --name weekly --limit 5/s --limit 70/week --anchor 2028-01-05T08:00");
  const week = { amount: 70, per: "week", anchor: "2028-01-05T08:00:00.000000+00:00" };
  expect(limits).toEqual([{ amount: 5, per: "second" }, week]);
  expect(await output(`keys update ${id} --time-zone Europe/Berlin`)).toContain(
    "5 per second, 70 per week (anchor 2028-01-05T08:00:00Z, time zone Europe/Berlin)\n",
  );
  expect((await json(`keys update ${id} --limit 80/w --clear-anchor`)).limits).toEqual([
    { amount: 80, per: "week", time_zone: "Europe/Berlin" },
  ]);
  expect(await json("keys adjust weekly week --add-amount -30")).toMatchObject({ amount: 50, used: 0 });
});

test("a change of schedule does not undo a top-up that comes in between, and --if-match guards any update", async () => {
  await customer("guarded", [{ amount: 100, per: "month" }]);
  const etag = (await output("projects get guarded --etag")).trim();
  await output(`projects update guarded --metadata plan=team --if-match ${etag}`);
  const stale = await run(`projects update guarded --clear-metadata --if-match ${etag}`);
  expect([stale.code, stale.stderr]).toEqual([7, expect.stringContaining("nothing was changed")]);
  const racing = await through(async (path) => {
    if (path.endsWith("/UpdateProject"))
      await service.rest("POST", "/v1/projects/guarded/limits/month/adjust", { add_amount: 1 });
  });
  expect((await run("projects update guarded --anchor 2028-01-31", racing)).code).toBe(7);
  const { limits, metadata } = await get("/v1/projects/guarded");
  expect([limits, metadata]).toEqual([[{ amount: 101, per: "month" }], { plan: "team" }]);
});

test("a reset reads again if `used` has dropped, and its repeat refunds nothing", async () => {
  const key = await customer("reset", [{ amount: 100, per: "total" }]);
  await service.verify(key, "?cost=60");
  const refunds = [-10];
  const racing = await through(async (path) => {
    if (path.endsWith("/AdjustProjectLimit") && refunds.length > 0)
      await service.rest("POST", "/v1/projects/reset/limits/total/adjust", { add_used: refunds.pop() });
  });
  const line = "projects adjust reset total --reset --idempotency-key ticket-1";
  expect(await json(line, racing)).toEqual({ amount: 100, per: "total", used: 0, resets_at: null });
  await service.verify(key, "?cost=7");
  expect(await json(line)).toMatchObject({ used: 7 });
  expect(await json("projects adjust reset total --add-used -2")).toMatchObject({ used: 5 });
});

test("a project near its limit is listed, sees its own plan, and can be suspended", async () => {
  const key = await customer("near", [{ amount: 100, per: "total" }]);
  await service.verify(key, "?cost=95");
  expect(await output("projects list --near-limit")).toMatch(/^ID +SLUG +CREATED_AT +NAME\n\S+ +near +\S+ +near\n$/);
  expect(await output("projects own", { STRATHON_API_KEY: key })).toMatch(/^limits_used +95 of 100 in total$/m);
  await output("projects suspend near");
  expect(await service.status(key)).toBe(403);
  await output("projects resume near");
  expect(await service.status(key)).toBe(200);
});

test("reports give what REST gives, as JSON and as CSV", async () => {
  await service.verify(await customer("report", [{ amount: 100, per: "month" }], '=1+1, "é"'), "?cost=42");
  const report = (path) =>
    http(service.origin, "GET", path, { key: DEV_KEY, headers: { "strathon-project": "report" } });
  await eventually(async () => expect((await report("/v1/usage/keys")).json.data).toMatchObject([{ cost: 42 }]));
  expect(await output("periods --project report --per month --from 2028-02-01")).toMatch(
    /\n\S+ +report +- +month +2028-02-01T00:00:00Z +2028-03-01T00:00:00Z +100 +42 +false\n$/,
  );
  expect(await json("usage --all-projects")).toEqual((await get("/v1/usage/projects")).data);
  // With a fixed end, both series have the same months even if a new one begins in between.
  const to = inHours(1);
  for (const [line, path] of [
    [`usage --project report --interval month --to ${to}`, `/v1/usage?interval=month&to=${to}&format=csv`],
    ["usage --project report --top", "/v1/usage/keys?format=csv"],
    ["usage --all-projects", "/v1/usage/projects?format=csv"],
    ["periods --all-projects --to 2028-03-01", "/v1/usage/periods?all_projects=true&to=2028-03-01&format=csv"],
  ]) {
    const { text } = await (line.includes("report") ? report(path) : service.rest("GET", path));
    expect([await output(`${line} --csv`), text]).toEqual([text, expect.stringContaining(",42")]);
  }
});

test("bad input names its flag", async () => {
  await customer("bad", [{ amount: 1, per: "day" }]);
  for (const [line, code, message] of [
    ["keys create --name n --limit 5/total --anchor 2028-01-01", 2, "--anchor: needs a limit per day"],
    ["projects update bad --time-zone Mars/Olympus", 2, '--time-zone: "Mars/Olympus"'],
    ["projects adjust bad day --add-amount 1.5", 2, '--add-amount: "1.5"'],
    ["projects adjust bad day --add-used -1", 2, "--add-used: would take"],
    ["periods --project nobody --csv", 4, "not found"],
  ]) {
    expect(await run(line)).toMatchObject({ code, stdout: "", stderr: expect.stringContaining(message) });
  }
});

test("an answer from a replica of 0.2.0 is never taken for success", async () => {
  const key = await customer("old", []);
  const old = await through((path) => ({ revision: 2, isUnknown: path.endsWith("/GetOwnProject") }));
  for (const line of ["projects suspend old", "projects list --near-limit"]) {
    expect(await run(line, old)).toMatchObject({ code: 1, stdout: "", stderr: expect.stringContaining("0.2.0") });
  }
  expect(await service.status(key)).toBe(200);

  // Behind a balancer, the check can reach a new replica and the change an old one.
  const mixed = await through((path) => (path.endsWith("/CreateProject") ? { revision: 2 } : undefined));
  const { code, stdout, stderr } = await run("projects create --name n --slug mixed --metadata a=b", mixed);
  expect([code, stderr, await service.status(stdout.trim())]).toEqual([
    1,
    expect.stringContaining("ignored --metadata"),
    200,
  ]);
});
