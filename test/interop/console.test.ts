import { createServer } from "node:http";
import { beforeAll, expect, test } from "vitest";
import { VERSION } from "../../src/keys/version.js";
import { insertBulkProjects, projectsInOrder } from "../support/bulk-projects.js";
import { createDatabase, holdTransaction, insertBulkKeys } from "../support/database.js";
import { eventually, listening, must } from "../support/process.js";
import {
  DEV_KEY,
  DEV_KEY_ID,
  forward,
  inHours,
  KEY_FORMAT,
  randomKey,
  startReplica,
  startService,
} from "../support/service.js";
import { createLink } from "../support/tcp-proxy.js";
import { expectProblem, launch, open, openBesideRelease } from "./browser.js";

const MARKUP = '<img src=x onerror="alert(1)"> & </script>';
const RIGHT_TO_LEFT = "\u202eمفتاح الإنتاج שלום";
const LONGEST = "W".repeat(200);
const NAMES = [MARKUP, RIGHT_TO_LEFT, LONGEST];

let browser = null;

beforeAll(async () => {
  browser = await launch();
});

const consoleOf = ({ origin }, key = DEV_KEY, view = "", options = {}) =>
  open(browser, `${origin}/console/#${view}`, key, options);
const stored = async (service, id) => (await service.rest("GET", `/v1/api_keys/${id}`)).json;
const rows = (page) => page.locator("td.main a").allTextContents();
const listed = (page, names) => expect.poll(() => rows(page)).toEqual(names);

async function takeSecret(ui) {
  await ui.shows(/Copy the key now/, "dialog:has(.copyable)");
  const secret = await ui.page.locator("dialog code").first().innerText();
  await ui.press("Done");
  return secret;
}

test("signing in: a bad key is told apart, a good one lasts for the tab, and a revoked one leads back", async () => {
  const service = await startService();
  const { id, key } = await service.mint({
    scopes: ["*"],
    allowed_ips: ["127.0.0.1"],
    limits: [{ amount: 0, per: "total" }],
  });
  const ui = await consoleOf(service, null, "/keys");
  await ui.check();
  for (const [wrong, message] of [
    ["ключ", /not a key/],
    [randomKey(), /Invalid API key/],
    [(await service.mint({ scopes: ["*"], allowed_ips: ["192.0.2.1"] })).key, /allowed_ips/],
  ]) {
    await ui.signIn(wrong);
    await ui.shows(message);
    await expectProblem(ui, "key", message);
  }
  await ui.signIn(` Bearer ${key} `);
  await ui.shows(/^Keys/);
  await ui.page.reload();
  await ui.shows(/Local development/);
  const otherTab = await ui.page.context().newPage();
  await otherTab.goto(ui.page.url());
  await otherTab.getByLabel("API key").waitFor();

  await service.rest("DELETE", `/v1/api_keys/${id}`);
  await ui.follow("Audit");
  await ui.shows(/Sign in.*no longer works/s);
  await ui.signIn(DEV_KEY);
  await ui.shows(/^Audit/);
  await ui.press("Sign out");
  expect(await ui.page.evaluate(() => sessionStorage.length)).toBe(0);
});

test("a late refusal of the previous key does not end the next sign-in", async () => {
  const service = await startService();
  const { id, key } = await service.mint({ scopes: ["*"] });
  const ui = await consoleOf(service, key, "/keys");
  await ui.shows(/Local development/);
  const held = [];
  await ui.page.route("**/ListAuditEvents", (route) => held.push(route), { times: 1 });
  await ui.page.getByRole("link", { name: "Audit" }).click();
  await expect.poll(() => held.length).toBe(1);
  await ui.press("Sign out");
  await service.rest("DELETE", `/v1/api_keys/${id}`);
  await ui.signIn(DEV_KEY);
  await ui.shows(/^Audit/);

  await held[0].fulfill({ response: await held[0].fetch() });
  await ui.follow("Keys");
  await ui.shows(/^Keys.*Local development/s);
  expect(await ui.page.evaluate(() => Object.values(sessionStorage))).toEqual([DEV_KEY]);
});

test("it offers only what the key's scopes allow", async () => {
  const service = await startService();
  const { id } = await service.mint();
  for (const [key, sections, onKeyPage] of [
    [(await service.mint({ scopes: ["api_keys:read"] })).key, ["Overview", "Keys"], /^test\s+live(?!.*History)/s],
    [
      (await service.mint({ scopes: ["audit:read", "projects:manage"] })).key,
      ["Projects", "Audit"],
      /needs a key with the scope api_keys:read/,
    ],
    [(await service.project()).api_key, ["Overview", "Keys", "Audit"], /API key not found/],
    [(await service.mint()).key, [], /Not allowed/],
  ]) {
    const { page, shows } = await consoleOf(service, key, `/keys/${id}`);
    await shows(onKeyPage);
    expect([await page.locator("header nav a").allInnerTexts(), await page.getByLabel("Project").count()]).toEqual([
      sections,
      0,
    ]);
  }
  const tenant = await consoleOf(service, (await service.project()).api_key, "/keys?project=default");
  await tenant.follow("Go to your own");
  await tenant.shows(/No requests in this period/);

  const minter = await consoleOf(service, (await service.mint({ scopes: ["api_keys:write"] })).key);
  await minter.fill({ Name: "n", Scopes: "audit:read" });
  await minter.press("Create key");
  await expectProblem(minter, "scopes", /cannot grant/i);
  for (const _ of [1, 2]) {
    await minter.fill({ Name: "n", Scopes: "" });
    await minter.press("Create key");
    expect(await takeSecret(minter)).toMatch(KEY_FORMAT);
  }
});

test("a key's life: create, edit, disable, rotate, revoke", async () => {
  const service = await startService();
  const ui = await consoleOf(service, DEV_KEY, "/keys", { timezoneId: "Asia/Kolkata" });
  const { page } = ui;
  await ui.follow("Create key");
  const good = {
    Name: MARKUP,
    Scopes: "a:b, c:d",
    Expires: "2999-01-01T05:30",
    "Allowed addresses": "127.0.0.0/8",
    "per month": "10",
  };
  for (const [label, bad, name, message] of [
    ["Name", " ", "name", /1 to 200/],
    ["Scopes", "<b>", "scopes", /"<b>" is not/],
    ["Expires", "2020-01-01T00:00", "expires_at", /future/],
    ["Allowed addresses", "office", "allowed_ips", /"office" is not/],
    ["per month", "-1", "limits", /whole number/],
  ]) {
    await ui.fill({ ...good, [label]: bad });
    await ui.press("Create key");
    await expectProblem(ui, name, message);
  }
  await ui.check();
  await ui.fill({ ...good, "Metadata name 1": "plan", "Metadata value 1": RIGHT_TO_LEFT });
  await ui.press("Create key");

  await ui.shows(/Copy the key now/, "dialog");
  for (const _ of [1, 2]) await page.keyboard.press("Escape");
  await page.locator("dialog[open]").waitFor();
  await ui.check();
  const copied = async (what) => {
    await ui.press(`Copy the ${what}`);
    return page.evaluate(() => navigator.clipboard.readText());
  };
  const [key, command] = [await copied("key"), await copied("command")];
  const { key_id: id } = JSON.parse(await must("sh", ["-c", command]));
  await ui.press("Done");
  expect([await page.content(), await page.locator("h1").innerText()]).toEqual([
    expect.not.stringContaining(key),
    MARKUP,
  ]);
  const created = await stored(service, id);
  expect(created).toMatchObject({
    scopes: ["a:b", "c:d"],
    expires_at: "2999-01-01T00:00:00.000000+00:00",
    allowed_ips: ["127.0.0.0/8"],
    limits: [{ amount: 10, per: "month" }],
    metadata: { plan: RIGHT_TO_LEFT },
  });

  // What is not edited is not sent, so neither a form's rounding nor another operator's change is lost.
  await ui.follow("Edit");
  await ui.fill({ Name: LONGEST, "per month": "", "in total": "5" });
  await service.rest("PATCH", `/v1/api_keys/${id}`, { scopes: ["e:f"] });
  await service.verify(key, "?cost=0");
  await ui.press("Save");
  await ui.shows(/Someone else changed this key first/);
  await ui.press("Save");
  await ui.shows(/0 of 5 in total/);
  expect(await stored(service, id)).toMatchObject({ name: LONGEST, scopes: ["e:f"], expires_at: created.expires_at });
  await service.verify(key, "?cost=4");
  await page.reload();
  await ui.shows(/4 of 5 in total/);
  expect(await page.getByRole("meter").evaluate((meter) => meter.value)).toBe(0.8);

  const confirm = async (verb, state) => {
    await ui.press(verb);
    await ui.check();
    await ui.press(verb);
    if (state) await ui.shows(state, ".subtitle");
  };
  await confirm("Disable", /disabled/);
  expect(await service.status(key)).toBe(401);
  await confirm("Enable", /live/);
  await ui.press("Rotate");
  await ui.fill({ "Grace period, in hours": "-1" });
  await ui.press("Rotate");
  await expectProblem(ui, "grace_period_hours", /from 0/);
  await ui.fill({ "Grace period, in hours": "3" });
  await ui.press("Rotate");
  const successor = await takeSecret(ui);
  await ui.shows(/Succeeds/);
  await page.goBack();
  await ui.shows(/rotated.*Expires\s+in 3 hours/s);
  await confirm("Revoke", /revoked/);
  await ui.shows(/History.*Key revoked.*Key rotated.*Key changed.*Key created/s);
  expect([
    await service.status(key),
    await service.status(successor),
    await page.getByRole("link", { name: "Edit" }).count(),
  ]).toEqual([401, 200, 0]);
});

test("rotating one's own key with no grace still shows its successor", async () => {
  const ui = await consoleOf(await startService(), DEV_KEY, `/keys/${DEV_KEY_ID}`);
  await ui.press("Rotate");
  await ui.shows(/You are signed in with it/, "dialog");
  await ui.fill({ "Grace period, in hours": "0" });
  await ui.press("Rotate");
  await ui.shows(/no longer works/);
  await ui.signIn(await takeSecret(ui));
  await ui.shows(/Succeeds/);
});

test("100,000 keys are searched and paged by the server, and a pasted key is identified", async () => {
  const service = await startService();
  await insertBulkKeys(service.sql, 100_000, { createdAt: service.sql`now() - interval '1 h' - n * interval '1 s'` });
  for (const name of NAMES) await service.mint({ name });
  const [tenant, deleted] = [await service.project(["*"], "acme"), await service.project()];
  await service.rest("DELETE", `/v1/projects/${deleted.slug}`);
  const ui = await consoleOf(service, DEV_KEY, "/keys");
  const { page } = ui;
  const bulk = (from, to) => Array.from({ length: to - from + 1 }, (_, n) => `bulk ${from + n}`);
  const newest = [...NAMES.toReversed(), "Local development", ...bulk(1, 46)];
  await listed(page, newest);
  await ui.follow("Older");
  await page.reload();
  await listed(page, bulk(47, 96));
  await page.goBack();
  await listed(page, newest);

  for (const [text, names] of [
    ["<IMG", [MARKUP]],
    ["שלום", [RIGHT_TO_LEFT]],
    ["stra_0099999", ["bulk 99999"]],
    ["%", []],
  ]) {
    await ui.fill({ Search: text });
    await listed(page, names);
  }
  await page.reload();
  await ui.shows(/No key matches/);
  expect(await ui.field("Search").inputValue()).toBe("%");

  for (const text of [randomKey(), `stra_A${tenant.api_key.slice(6, 30)}`, `Aa${tenant.api_key.slice(7)}`]) {
    await ui.fill({ Search: text });
    await ui.shows(/belongs to no project/);
  }
  await ui.fill({ Search: deleted.api_key });
  await ui.shows(/of a project that is deleted/);
  expect(page.url()).toMatch(/#\/keys\?q=%25$/);
  await ui.fill({ Search: `Authorization: Bearer ${tenant.api_key}` });
  await ui.shows(/^first key.*never used/s);
  await expect.poll(() => ui.field("Project").inputValue()).toBe("acme");
});

/** Keys that each need attention in one way, and some traffic. */
async function populate(service) {
  const near = await service.mint({
    name: MARKUP,
    limits: [{ amount: 8, per: "total" }],
    metadata: { [LONGEST]: LONGEST },
  });
  const expiring = await service.mint({
    name: RIGHT_TO_LEFT,
    expires_at: inHours(72),
    scopes: [`a:${"w".repeat(126)}`, "b:c", "d:e"],
  });
  const [rotated, idle] = [await service.mint({ name: LONGEST }), await service.mint({ name: "rotated and idle" })];
  for (const { id } of [rotated, idle])
    await service.rest("POST", `/v1/api_keys/${id}/rotate`, { grace_period_hours: 9999 });
  await insertBulkKeys(service.sql, 4, { createdAt: service.sql`now() - n * interval '100 days'` });
  await service.rest("POST", "/v1/projects", {
    name: LONGEST,
    slug: "w".repeat(64),
    limits: [{ amount: 5, per: "day" }],
  });
  for (const { key } of [...Array(10).fill(near), expiring, rotated, rotated, rotated])
    await service.verify(key, "?scope=traces:write");
  await eventually(async () => expect((await service.rest("GET", "/v1/usage/keys")).json.data[1]?.accepted).toBe(3));
  return near;
}

test("the overview shows requests by outcome, the busiest keys, and what needs attention", async () => {
  const service = await startService();
  const empty = await consoleOf(service, (await service.project()).api_key);
  await empty.shows(/No requests in this period.*No key has been used.*Nothing does/s);
  await empty.check();

  await populate(service);
  const ui = await consoleOf(service);
  for (const [range, bars] of [
    ["30 days", 30],
    ["7 days", 168],
    ["24 hours", 24],
  ]) {
    await ui.follow(range);
    await expect.poll(() => ui.page.locator(".bars > div").count()).toBe(bars);
    await ui.shows(/Accepted\s+11\s+Forbidden\s+1\s+Limited\s+2$/, ".totals");
  }
  await listed(ui.page, [MARKUP, LONGEST, RIGHT_TO_LEFT]);
  await ui.check();
  const concerns = await ui.page
    .locator(".concern")
    .evaluateAll((all) =>
      all.map((each) => [...each.querySelectorAll("h3, bdi")].map(({ textContent }) => textContent)),
    );
  expect(concerns).toEqual([
    ["The public dev key is live", "Local development"],
    ["Near a limit", MARKUP],
    ["Rotated, but still in use", LONGEST],
    ["Expiring within 14 days", RIGHT_TO_LEFT],
    ["Unused for 90 days", "bulk 1", "bulk 2", "bulk 3"],
  ]);
  await ui.follow("See all: Unused for 90 days");
  await listed(ui.page, ["bulk 1", "bulk 2", "bulk 3", "bulk 4"]);
});

test.each([
  ["light", 1280],
  ["dark", 1280],
  ["light", 340],
  ["dark", 340],
])("every view passes axe and fits: %s, %i wide", async (colorScheme, width) => {
  const service = await startService();
  const { id } = await populate(service);
  const ui = await consoleOf(service, DEV_KEY, "", { colorScheme, viewport: { width, height: 700 } });
  for (const [view, title] of [
    ["/", /^Overview/],
    ["/keys", /^Keys/],
    [`/keys/${id}`, /^<img/],
    [`/keys/${id}/edit`, /^Edit/],
    ["/projects", /^Projects/],
    [`/projects/${"w".repeat(64)}?project=${"w".repeat(64)}`, /^WWW/],
    ["/new-project", /^Create a project/],
    ["/audit", /^Audit.*Key created/s],
    ["/nowhere", /^Not found/],
  ]) {
    await ui.page.goto(`${service.origin}/console/#${view}`);
    await ui.shows(title);
    await ui.page.locator("details").evaluateAll((all) => all.map((each) => each.toggleAttribute("open")));
    await ui.check();
  }
  const background = await ui.page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  expect(Number(/\d+/.exec(background)) > 128).toBe(colorScheme === "light");
});

test("projects: create, switch to, change and delete; and the audit log of it", async () => {
  const service = await startService();
  const ui = await consoleOf(service, DEV_KEY, "/projects");
  const { page } = ui;
  await ui.follow("Create project");
  await ui.fill({ Name: MARKUP, Slug: "default" });
  await ui.press("Create project");
  await expectProblem(ui, "slug", /is taken/);
  await ui.fill({ Slug: "acme", "per day": "7" });
  await ui.press("Create project");
  const key = await takeSecret(ui);
  await ui.shows(/0 of 7 per day/);
  await ui.fill({ Name: RIGHT_TO_LEFT, "per day": "8" });
  await ui.press("Save");
  await ui.shows(/Saved/);
  await service.rest("PATCH", "/v1/projects/acme", { limits: [{ amount: 9, per: "day" }] });
  await ui.press("Save");
  await ui.shows(/0 of 9 per day/);

  await ui.follow("Keys");
  await ui.field("Project").selectOption("acme");
  await listed(page, ["first key"]);
  await ui.follow("Create key");
  await ui.fill({ Name: "theirs" });
  await ui.press("Create key");
  expect((await service.verify(await takeSecret(ui))).json.project_slug).toBe("acme");
  await ui.follow("Audit");
  await page.reload();
  await ui.shows(/Key created\s+theirs\s+by Local development/);

  await ui.follow("Projects");
  await page.getByRole("link", { name: "שלום" }).click();
  await ui.press("Delete");
  await ui.shows(/with 2 keys/, "dialog");
  await ui.press("Delete");
  await listed(page, ["Default"]);
  expect(await service.status(key)).toBe(401);

  await ui.follow("Audit");
  await page.getByLabel("Action").selectOption("Project changed");
  await page.getByLabel("Period").selectOption("Last 7 days");
  await expect.poll(() => page.locator("summary").count()).toBe(2);
  await page.locator("summary").last().click();
  expect(await page.locator("td:visible").allTextContents()).toEqual([
    "limits",
    "7 per day",
    "8 per day",
    "name",
    MARKUP,
    RIGHT_TO_LEFT,
  ]);
  for (const [filter, outcome] of [
    ['source_ip sw "10." or actor_id eq "x"', /No change matches/],
    ["oops", /filter: expected/i],
    [DEV_KEY, /filter: expected/i],
    ["", /Project changed/],
  ]) {
    await ui.field("Filter").fill(filter);
    await ui.field("Filter").press("Enter");
    await ui.shows(outcome, ".card");
  }
});

test("10,000 projects are searched and paged by the server", async () => {
  const service = await startService();
  await insertBulkProjects(service.sql, 10_000);
  const names = await projectsInOrder(service.sql, "name");
  const ui = await consoleOf(service, DEV_KEY, "/projects");
  const { page } = ui;
  await listed(page, names.slice(0, 50));
  await ui.follow("Older");
  await listed(page, names.slice(50, 100));
  await ui.fill({ Search: "TENANT-77" });
  const matching = names.filter((name) => name.startsWith("Tenant 77"));
  await listed(page, matching.slice(0, 50));
  await ui.follow("Older");
  await page.reload();
  await listed(page, matching.slice(50, 100));
  await ui.fill({ Search: DEV_KEY });
  await ui.shows(/That looks like a key/);
  await ui.fill({ Search: "nobody" });
  await ui.shows(/No project matches/);
  await ui.check();
});

test.each([1280, 340])("among 10,000 projects, the switcher searches: %i wide", async (width) => {
  const service = await startService();
  const { id } = await service.project(["*"], "tenant");
  await insertBulkProjects(service.sql, 10_000);
  await service.rest("POST", "/v1/projects", { name: LONGEST, slug: "w".repeat(64) });
  const ui = await consoleOf(service, DEV_KEY, "/keys", { viewport: { width, height: 700 } });
  const { page } = ui;
  const choices = () => page.locator(".choices code").allTextContents();
  const newest = await projectsInOrder(service.sql, "slug");

  await ui.press("Project: default");
  await expect.poll(choices).toEqual(["default", ...newest.slice(0, 7)]);
  await ui.check();
  // The box has the focus. Its whole slug finds the oldest of 10,001 matches.
  await page.keyboard.type("tenant");
  await expect.poll(choices).toEqual(["tenant", ...newest.slice(1, 8)]);
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await listed(page, ["first key"]);

  await ui.press("Project: tenant");
  await page.keyboard.type("nobody");
  await ui.shows(/No project matches/, "dialog");
  await ui.press("Cancel");
  await page.goto(`${service.origin}/console/#/keys?project=${"w".repeat(64)}`);
  await ui.shows(/^w{64}$/, ".switcher");
  await ui.check();
  await page.goto(`${service.origin}/console/#/keys?project=${id}`);
  await ui.shows(/^tenant$/, ".switcher");
});

test("the version is shown", async () => {
  const ui = await consoleOf(await startService());
  expect(await ui.page.locator("footer").innerText()).toBe(`strathon-auth ${VERSION}`);
});

test("the whole list from a replica of 0.2.0 is not shown as the result of a search", async () => {
  const { ui } = await openBesideRelease(browser, "0.2.0", "/projects");
  await listed(ui.page, ["Default"]);
  await ui.fill({ Search: "nobody" });
  await ui.shows(/version 0.2.0 or older answered/);
  await listed(ui.page, []);
}, 900_000);

test("a key can be found and revoked by keyboard alone", async () => {
  const service = await startService();
  const { key } = await service.mint({ name: "doomed" });
  const { page, shows } = await consoleOf(service, null, "/keys");
  const focused = () => page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.name ?? "");
  async function tabTo(name) {
    const text = () => page.evaluate(() => document.activeElement.textContent);
    for (let presses = 0; presses === 0 || ![await focused(), await text()].includes(name); presses++) {
      expect(presses, name).toBeLessThan(12);
      await page.keyboard.press("Tab");
    }
  }
  await shows(/Sign in/);
  // The heading takes the focus a frame after it appears.
  await page.locator("h1:focus").waitFor();
  await tabTo("key");
  await page.keyboard.type(`${DEV_KEY}\n`);
  await shows(/doomed/);
  await tabTo("Search");
  await page.keyboard.type("doom");
  await listed(page, ["doomed"]);
  await tabTo("doomed");
  await page.keyboard.press("Enter");
  await shows(/^doomed/);
  await tabTo("Revoke");
  for (const name of ["Enter", "Escape"]) await page.keyboard.press(name);
  await page.locator("dialog").waitFor({ state: "detached" });
  await page.keyboard.press("Enter");
  await tabTo("Revoke");
  await page.keyboard.press("Enter");
  await shows(/revoked/, ".subtitle");
  expect(await service.status(key)).toBe(401);
});

test("a slow answer shows as loading, and an outage as an outage, which signs nobody out", async () => {
  const { url, sql } = await createDatabase();
  const link = await createLink(url);
  const ui = await consoleOf(await startReplica(link.url), DEV_KEY, "/keys");
  await ui.shows(/Local development/);
  const commit = await holdTransaction(sql, (held) => held`lock table strathon_auth.audit_events`);
  await ui.follow("Audit");
  await ui.shows(/^Audit.*Loading…/s);
  await commit();
  await ui.shows(/Key created/);

  link.silence();
  await ui.follow("Keys");
  await ui.shows(/cannot answer right now/);
  await ui.check();
  await ui.page.reload();
  await ui.shows(/cannot answer right now/);
  link.restore();
  link.cut();
  await eventually(async () => {
    for (const button of await ui.page.getByRole("button", { name: "Try again" }).all())
      await button.click({ timeout: 500 });
    expect(await rows(ui.page)).toEqual(["Local development"]);
  }, 30_000);
});

test("a refresh neither closes a form when it fails, nor turns Disable into Enable", async () => {
  const { url } = await createDatabase();
  const link = await createLink(url);
  const service = await startReplica(link.url);
  const { id } = await service.mint();
  const ui = await consoleOf(service, DEV_KEY, "/keys");
  await ui.page.clock.install();
  await ui.follow("test");
  await ui.press("Disable");
  await service.rest("PATCH", `/v1/api_keys/${id}`, { disabled: true });
  await ui.page.clock.fastForward(60_000);
  await ui.shows(/disabled/, ".subtitle");
  expect(await ui.page.locator("dialog").count()).toBe(0);

  await ui.press("Rotate");
  await ui.fill({ "Grace period, in hours": "5" });
  link.silence();
  await ui.page.clock.fastForward(60_000);
  await ui.shows(/cannot answer right now/, "main > .problem");
  expect(await ui.field("Grace period, in hours").inputValue()).toBe("5");
});

test("it works under a proxy's path prefix, and cannot be framed", async () => {
  const service = await startService();
  const proxy = createServer((incoming, outgoing) => {
    if (!incoming.url.startsWith("/ops/auth/")) {
      return outgoing.setHeader("content-type", "text/html").end('<iframe src="/ops/auth/console/"></iframe>');
    }
    forward(incoming, outgoing, service.origin + incoming.url.slice("/ops/auth".length));
  });
  const origin = await listening(proxy);
  const ui = await open(browser, `${origin}/ops/auth/console#/new-key`, DEV_KEY);
  await ui.fill({ Name: "n" });
  await ui.press("Create key");
  await ui.shows(new RegExp(`curl '${origin}/ops/auth/v1/verify`), "dialog");

  await ui.press("Done");

  await ui.page.goto(origin);
  // This also shows that a violation reaches the list that must otherwise stay empty.
  await eventually(() => expect(ui.problems.join()).toContain("frame-ancestors"));
  ui.problems.length = 0;
});
