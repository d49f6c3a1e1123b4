// Plans in the console: their use, periods, adjustments, suspension, and edits that meet another's.
import { beforeAll, expect, test } from "vitest";
import { insertBulkProjects } from "../support/bulk-projects.js";
import { eventually } from "../support/process.js";
import { DEV_KEY, startService } from "../support/service.js";
import { expectProblem, launch, open, openBesideRelease } from "./browser.js";

const MARKUP = '<img src=x onerror="alert(1)"> & </script>';
const MONTHLY = { amount: 1000, per: "month" };
const CREDITS = { amount: 100, per: "total" };
/** The pruning that a replica begins at start-up would otherwise remove what `insertPeriods` writes. */
const KEEP_OLD_PERIODS = { STRATHON_AUTH_PERIOD_DAYS: "3650" };

let browser = null;

beforeAll(async () => {
  browser = await launch();
});

const consoleOf = ({ origin }, view, key = DEV_KEY, options = {}) =>
  open(browser, `${origin}/console/#${view}`, key, options);
const read = async (service, path) => (await service.rest("GET", `/v1${path}`)).json;
const rowsOf = async ({ page }) =>
  (await page.locator("tbody tr:visible").allInnerTexts()).map((text) => text.replace(/\s+/g, " ").trim());

async function change(service, method, path, body) {
  const { status, text, json } = await service.rest(method, `/v1${path}`, body);
  expect(status, text).toBeLessThan(300);
  return json;
}

/** Creates a project that has used this much of its first limit. */
async function tenant(service, slug, limits, used = 0, name = slug) {
  const project = await change(service, "POST", "/projects", { name, slug, limits, api_key_scopes: ["*"] });
  if (used > 0) await change(service, "POST", `/projects/${slug}/limits/${limits[0].per}/adjust`, { add_used: used });
  return project;
}

/** Closes one period for each month from January 2020 on. In month number n, n was used. */
function insertPeriods({ sql }, { id }, months) {
  return sql`
    insert into strathon_auth.limit_periods (project_id, meter_id, per, starts_at, ends_at, amount, used, closed)
    select ${id}, ${id}, 'month', (date '2019-12-01' + n * interval '1 month') at time zone 'UTC',
      (date '2020-01-01' + n * interval '1 month') at time zone 'UTC', 500, n, true
    from generate_series(1, ${months}::int) n`;
}

async function confirm(ui, verb, fields = {}) {
  await ui.press(verb);
  await ui.fill(fields);
  await ui.press(verb);
  await ui.page.locator("dialog").waitFor({ state: "detached" });
}

test("among 10,000 projects, the list and the overview point out those near their limit", async () => {
  const service = await startService();
  await tenant(service, "oldest", [MONTHLY], 800);
  await insertBulkProjects(service.sql, 10_000);
  await tenant(service, "calm", [MONTHLY], 799);
  await tenant(service, "over", [CREDITS, MONTHLY], 120, MARKUP);
  await tenant(service, "almost", [MONTHLY], 999);
  const { api_key } = await tenant(service, "near", [MONTHLY, CREDITS], 950);
  await change(service, "PATCH", "/projects/over", { suspended: true });

  const ui = await consoleOf(service, "/");
  await ui.shows(/Projects near a limit\s+near\s+95% is used\s+almost\s+99% is used\s+<img.*\s+120% is used\s+See all/);
  await ui.follow("See all: Projects near a limit");
  const plans = async () => (await rowsOf(ui)).map((row) => row.replace(/(per month|in total) .*/, "$1"));
  const near = [
    "near near 95% of 1,000 per month",
    "almost almost 99% of 1,000 per month",
    `${MARKUP} suspended over 120% of 100 in total`,
    "oldest oldest 80% of 1,000 per month",
  ];
  await expect.poll(plans).toEqual(near);
  await ui.fill({ Search: "lm" });
  await expect.poll(plans).toEqual([near[1]]);
  await ui.field("Show").selectOption("All projects");
  await expect.poll(plans).toEqual([near[1], "calm calm 79% of 1,000 per month"]);

  await ui.page.goto(`${service.origin}/console/#/?project=calm`);
  await ui.shows(/Plan\s+799 of 1,000 per month.*Nothing does/s);
  const own = await consoleOf(service, "/", api_key);
  await own.shows(/Plan\s.*950 of 1,000 per month.*This project is near a limit\s+The limit per month\s+95% is used$/s);
});

test("a project's page has its usage and periods, if the key may read them", async () => {
  const service = await startService(KEEP_OLD_PERIODS);
  const project = await tenant(service, "acme", [MONTHLY]);
  await insertPeriods(service, project, 13);
  for (const _ of [1, 2, 3]) await service.verify(project.api_key, "?cost=2");
  await eventually(async () => {
    const { json } = await service.rest("GET", "/v1/usage/keys", undefined, project.api_key);
    expect(json.data[0]?.accepted).toBe(3);
    expect((await read(service, "/projects/acme")).limits_used[0].used).toBe(6);
  });
  const ui = await consoleOf(service, "/projects/acme");
  await ui.shows(/Accepted\s+3\s/, ".totals");
  await expect.poll(() => rowsOf(ui)).toHaveLength(12);
  const newest = await rowsOf(ui);
  expect(newest[0]).toMatch(/per month, UTC open 6 1,000$/);
  expect(newest[1]).toBe("Jan 1, 2021 Feb 1, 2021 per month, UTC closed 13 500");
  await ui.press("Older");
  await expect
    .poll(() => rowsOf(ui))
    .toEqual([
      "Feb 1, 2020 Mar 1, 2020 per month, UTC closed 2 500",
      "Jan 1, 2020 Feb 1, 2020 per month, UTC closed 1 500",
    ]);
  await ui.press("Newer");
  await expect.poll(() => rowsOf(ui)).toEqual(newest);

  const { key } = await service.mint({ scopes: ["projects:manage", "api_keys:read"] });
  const manager = await consoleOf(service, "/projects/acme", key);
  await manager.shows(/6 of 1,000 per month/);
  expect(await manager.page.locator("h2").allInnerTexts()).toEqual(["Limits that its keys share", "Settings"]);
  await manager.page.goto(`${service.origin}/console/#/projects/default`);
  await manager.shows(/No requests in this period/);
  expect(await manager.page.getByRole("button", { name: "Suspend" }).count()).toBe(0);
});

test.each(["Project", "Key"])("top-ups, charges, refunds and resets, and their audit log: %s", async (owner) => {
  const service = await startService();
  const limits = [{ amount: 5, per: "day" }, MONTHLY];
  const { id, slug } = owner === "Key" ? await service.mint({ limits }) : await tenant(service, "acme", limits);
  const ui = await consoleOf(service, slug ? `/projects/${slug}` : `/keys/${id}`);
  await confirm(ui, "Top up", { Amount: "500" });
  await confirm(ui, "Charge", { Amount: "70" });
  await ui.shows(/70 of 1,500 per month/);
  await ui.press("Refund");
  for (const [amount, message] of [
    ["-1", /whole number from 0/],
    ["1.5", /whole number/],
    ["71", /below 0, since it is 70/],
  ]) {
    await ui.fill({ Amount: amount });
    await ui.press("Refund");
    await expectProblem(ui, "add_used", message);
  }
  await ui.check();
  await ui.fill({ Amount: "20" });
  await ui.press("Refund");
  await ui.shows(/50 of 1,500 per month/, ".meters");

  // A reset leaves what was spent since the page was read.
  const path = slug ? `/projects/${slug}` : `/api_keys/${id}`;
  await change(service, "POST", `${path}/limits/month/adjust`, { add_used: 3 });
  await confirm(ui, "Reset");
  await ui.shows(/Periods.*open\s+3\s+1,500/s);
  await ui.press("Top up");
  await ui.field("Limit").selectOption("day");
  await ui.fill({ Amount: "-2" });
  await ui.press("Top up");
  await ui.shows(/0 of 3 per day.*3 of 1,500 per month/s, ".meters");

  await ui.follow("Audit");
  await ui.page.getByLabel("Action").selectOption(`${owner} adjusted`);
  await expect
    .poll(() => ui.page.locator("summary > bdi").allInnerTexts())
    .toEqual([
      "Cut of 2 from the limit per day",
      "Refund of 50 to the limit per month",
      "Late charge of 3 to the limit per month",
      "Refund of 20 to the limit per month",
      "Late charge of 70 to the limit per month",
      "Top-up of 500 to the limit per month",
    ]);
  await ui.page.locator("summary").last().click();
  expect(await rowsOf(ui)).toEqual(["used 0 of 1,000 per month 0 of 1,500 per month"]);
});

test("a key's limits cannot be adjusted by a reader, or once the key is rotated", async () => {
  const service = await startService();
  const [live, rotated] = [await service.mint({ limits: [CREDITS] }), await service.mint({ limits: [CREDITS] })];
  await change(service, "POST", `/api_keys/${rotated.id}/rotate`, {});
  const reader = await service.mint({ scopes: ["api_keys:read"] });
  for (const [{ id }, key] of [
    [live, reader.key],
    [rotated, DEV_KEY],
  ]) {
    const ui = await consoleOf(service, `/keys/${id}`, key);
    await ui.shows(/0 of 100 in total/);
    expect(await ui.page.getByRole("button", { name: "Top up" }).count()).toBe(0);
  }
});

test("an adjustment whose answer was lost counts once", async () => {
  const service = await startService();
  await tenant(service, "acme", [CREDITS], 40);
  const ui = await consoleOf(service, "/projects/acme");
  async function sendAndLoseAnswer(verb, fields, outcome) {
    const lose = async (route) => route.fulfill({ response: await route.fetch(), body: "" });
    await ui.page.route("**/AdjustProjectLimit", lose, { times: 1 });
    await ui.press(verb);
    await ui.fill(fields);
    await ui.press(verb);
    await ui.page.locator("dialog .problem").waitFor();
    await ui.shows(outcome, ".meters");
  }
  await sendAndLoseAnswer("Top up", { Amount: "10" }, /40 of 110/);
  await ui.fill({ Amount: "11" });
  await ui.press("Top up");
  await ui.shows(/earlier try went through/, "dialog");
  await ui.fill({ Amount: "10" });
  await ui.press("Top up");
  await ui.page.locator("dialog").waitFor({ state: "detached" });
  await confirm(ui, "Top up", { Amount: "10" });

  await sendAndLoseAnswer("Reset", {}, /^0 of 120/);
  await ui.press("Reset");
  await ui.page.locator("dialog").waitFor({ state: "detached" });
  expect((await read(service, "/projects/acme")).limits_used).toMatchObject([{ amount: 120, used: 0 }]);
});

test("a project is suspended and resumed", async () => {
  const service = await startService();
  const { api_key } = await tenant(service, "acme", []);
  const ui = await consoleOf(service, "/projects/acme");
  await confirm(ui, "Suspend");
  await ui.shows(/^suspended/, ".subtitle");
  expect(await service.status(api_key)).toBe(403);
  await confirm(ui, "Resume");
  await ui.shows(/^acme/, ".subtitle");
  expect(await service.status(api_key)).toBe(200);
});

test("anchors and time zones are set, kept and cleared", async () => {
  const service = await startService();
  // Berlin's clocks showed 02:30:15 twice that night, and this is the second time.
  const month = { ...MONTHLY, anchor: "2025-10-26T01:30:15.000000+00:00", time_zone: "Asia/Tokyo" };
  await tenant(service, "acme", [month]);
  const ui = await consoleOf(service, "/projects/acme", DEV_KEY, { timezoneId: "Europe/Berlin" });
  async function save(fields) {
    await ui.fill(fields);
    await ui.press("Save");
    await ui.shows(/Saved/);
    const { limits } = await read(service, "/projects/acme");
    return Object.fromEntries(limits.map((limit) => [limit.per, limit]));
  }
  expect(await ui.field("Monthly anchor").inputValue()).toBe("2025-10-26T02:30:15");
  await ui.fill({ "per week": "7", "Weekly anchor": "2026-01-07T09:00", "Weekly time zone": "Mars/Olympus" });
  await ui.press("Save");
  await expectProblem(ui, "limits", /"Mars\/Olympus" is not an IANA time zone/);
  const week = { amount: 7, per: "week", anchor: "2026-01-07T08:00:00.000000+00:00", time_zone: "Europe/Berlin" };
  expect(await save({ "Weekly time zone": "Europe/Berlin", "per month": "9" })).toEqual({
    week,
    month: { ...month, amount: 9 },
  });
  expect(await save({ "Weekly anchor": "", "Monthly time zone": "" })).toEqual({
    week: { amount: 7, per: "week", time_zone: "Europe/Berlin" },
    month: { amount: 9, per: "month", anchor: month.anchor },
  });
  await ui.follow("Audit");
  await ui.page.locator("summary").first().click();
  await ui.shows(/7 per week, anchored at 2026-01-07 08:00:00 UTC, in Europe\/Berlin/);
});

test("an edit of a project that comes second is told so, even after a refresh, and loses neither change", async () => {
  const service = await startService();
  await tenant(service, "acme", [MONTHLY, CREDITS]);
  await change(service, "PATCH", "/projects/acme", { metadata: { plan: "free", seats: "1" } });
  const ui = await consoleOf(service, "/projects");
  await ui.page.clock.install();
  await ui.follow("acme");
  await ui.fill({ Name: "mine", "per month": "2000", "Metadata value 1": MARKUP });
  await change(service, "POST", "/projects/acme/limits/total/adjust", { add_amount: 50 });
  await change(service, "PATCH", "/projects/acme", { name: "theirs", metadata: { plan: "free", seats: "2" } });
  await ui.page.clock.fastForward(60_000);
  await ui.shows(/^theirs/);
  await ui.press("Save");
  await ui.shows(
    /Someone else changed this project first, so nothing was saved.*150 in total.*seats: 2.*theirs/s,
    ".conflict",
  );
  expect([(await read(service, "/projects/acme")).name, await ui.field("Name").inputValue()]).toEqual([
    "theirs",
    "mine",
  ]);
  await ui.press("Save");
  await ui.shows(/Saved/);
  expect(await read(service, "/projects/acme")).toMatchObject({
    name: "mine",
    limits: [
      { amount: 2000, per: "month" },
      { amount: 150, per: "total" },
    ],
    metadata: { plan: MARKUP, seats: "2" },
  });
});

test("an edit of a key that comes second can be discarded", async () => {
  const service = await startService();
  const { id } = await service.mint();
  const ui = await consoleOf(service, `/keys/${id}/edit`);
  await ui.field("Name").waitFor();
  await change(service, "PATCH", `/api_keys/${id}`, { name: "theirs" });
  await ui.fill({ Name: "mine" });
  await ui.press("Save");
  await ui.shows(/Someone else changed this key first/);
  expect(await rowsOf(ui)).toEqual(["name test theirs"]);
  await ui.press("Discard my changes");
  await expect.poll(() => ui.field("Name").inputValue()).toBe("theirs");
  await ui.fill({ Scopes: "a:b" });
  await ui.press("Save");
  await ui.shows(/^theirs/);
  expect(await read(service, `/api_keys/${id}`)).toMatchObject({ name: "theirs", scopes: ["a:b"] });
});

test.each([
  ["light", 1280],
  ["dark", 340],
])("the views of plans pass axe and fit: %s, %i wide", async (colorScheme, width) => {
  const service = await startService(KEEP_OLD_PERIODS);
  const most = Number.MAX_SAFE_INTEGER;
  const limits = [
    { amount: most, per: "month", anchor: "2026-01-31T10:20:30Z", time_zone: "America/Argentina/Buenos_Aires" },
  ];
  const project = await tenant(service, "acme", limits, most, "W".repeat(200));
  await insertPeriods(service, project, 13);
  await change(service, "PATCH", "/projects/acme", { suspended: true });
  const ui = await consoleOf(service, "/", DEV_KEY, { colorScheme, viewport: { width, height: 700 } });
  for (const [view, text] of [
    ["/", /Projects near a limit/],
    ["/?project=acme", /Plan\s+suspended/],
    ["/projects", /100%/],
    ["/audit", /Late charge/],
    ["/projects/acme", /Periods.*Older/s],
  ]) {
    await ui.page.goto(`${service.origin}/console/#${view}`);
    await ui.shows(text);
    await ui.page.locator("details").evaluateAll((all) => all.map((each) => each.toggleAttribute("open")));
    await ui.check();
  }
  await ui.fill({ Name: "mine" });
  await change(service, "PATCH", "/projects/acme", { name: MARKUP });
  await ui.press("Save");
  await ui.shows(/Someone else/);
  await ui.check();
  await ui.press("Reset");
  await ui.check();
});

test("a replica of 0.2.0 still serves the pages, and what it cannot do is not shown as done", async () => {
  const { current, ui } = await openBesideRelease(browser, "0.2.0", "/");
  const { api_key } = await tenant(current, "acme", [MONTHLY]);
  await ui.page.reload();
  await ui.shows(/The public dev key is live/);
  await ui.check();
  expect(await ui.page.locator("main").innerText()).not.toMatch(/Projects near a limit|0\.2\.0|Try again/);
  await ui.follow("Projects");
  await ui.shows(/acme\s+1,000 per month/);
  await ui.field("Show").selectOption("Near a limit");
  await ui.shows(/version 0.2.0 or older answered/);
  await ui.page.goBack();
  await ui.follow("acme");
  await ui.shows(/0 of 1,000 per month.*too old to list periods/s);
  for (const verb of ["Suspend", "Reset"]) {
    for (const _ of [1, 2]) await ui.press(verb);
    await ui.shows(/0.2.0 or older answered.*Nothing was changed/, "dialog");
    await ui.press("Cancel");
  }
  await ui.shows(/^acme/, ".subtitle");
  expect(await current.status(api_key, "?cost=0")).toBe(200);
  await ui.fill({ Name: "renamed" });
  await ui.press("Save");
  await ui.shows(/^renamed.*Saved/s);
  await ui.fill({ "Monthly time zone": "Europe/Berlin" });
  await ui.press("Save");
  await ui.shows(/ignored the anchor and the time zone/);
  // The browser logs each call to an RPC that the replica lacks.
  expect(ui.problems.splice(0).filter((problem) => !problem.includes("status of 404"))).toEqual([]);
}, 900_000);
