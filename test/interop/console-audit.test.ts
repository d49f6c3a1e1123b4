// The audit log in the console: sealing, notices and streams, and keys that are refused.
import { Webhook } from "standardwebhooks";
import { beforeAll, expect, test } from "vitest";
import { allSealed, sealedEvents } from "../support/audit.js";
import { eventually } from "../support/process.js";
import { DEV_KEY, startService } from "../support/service.js";
import { LOOPBACK_ONLY, startEndpoint, streamsOf } from "../support/streams.js";
import { expectProblem, launch, open, openBesideRelease } from "./browser.js";

const MARKUP = '<img src=x onerror="alert(1)"> & </script>';
const CREDITS = [{ amount: 10, per: "total" }];

let browser = null;

beforeAll(async () => {
  browser = await launch();
});

const consoleOf = ({ origin }, view, key = DEV_KEY) => open(browser, `${origin}/console/#${view}`, key);

/** Holds the view to axe, wide in the light and narrow in the dark. */
async function checkBothWays(ui) {
  for (const [colorScheme, width] of [
    ["dark", 340],
    ["light", 1280],
  ]) {
    await ui.page.emulateMedia({ colorScheme });
    await ui.page.setViewportSize({ width, height: 800 });
    await ui.check();
  }
}

async function confirm(ui, verb) {
  await ui.press(verb);
  await ui.press(verb);
  await ui.page.locator("dialog").waitFor({ state: "detached" });
}

test("notices are shown in words, with their numbers and the time of sealing", async () => {
  const service = await startService();
  const { key } = await service.mint({ limits: CREDITS });
  expect(await service.status(key, "?cost=10")).toBe(200);
  await eventually(
    async () => expect((await sealedEvents(service)).map(({ action }) => action)).toContain("limit.reached"),
    30_000,
  );
  const { sequence_no } = (await sealedEvents(service)).find(({ action }) => action === "limit.reached");
  const ui = await consoleOf(service, "/audit");
  await ui.shows(/The log was last sealed (just now|.* ago)/);
  await ui.shows(/Limit nearly used up/, ".events");
  await ui.page.locator("summary").first().click();
  await checkBothWays(ui);
  await ui.page.getByLabel("Action").selectOption("Limit used up");
  await expect.poll(() => ui.page.locator("summary").count()).toBe(1);
  await ui.shows(new RegExp(`^Limit used up\\s+The key has used 10 of 10 in total.*#${sequence_no}$`, "s"), "summary");
});

test("a key is out of quota while its own limit or its project's is spent", async () => {
  const service = await startService();
  const spent = await service.mint({ name: "spent", limits: CREDITS });
  const near = await service.mint({ name: "near", limits: CREDITS });
  expect([await service.status(spent.key, "?cost=10"), await service.status(near.key, "?cost=9")]).toEqual([200, 200]);
  const ui = await consoleOf(service, "/");
  await ui.shows(/near\s+80% or more is used\s+spent\s+out of quota/);
  await ui.follow("Keys");
  await ui.shows(/near\s+\S+\s+live.*spent\s+\S+\s+out of quota/s);
  await checkBothWays(ui);
  await ui.follow("spent");
  await ui.shows(/^out of quota/, ".subtitle");
  await ui.press("Top up");
  await ui.page.locator("dialog input").fill("5");
  await ui.press("Top up");
  await ui.shows(/^live/, ".subtitle");

  const { json } = await service.rest("POST", "/v1/projects", { name: "acme", slug: "acme", limits: CREDITS });
  expect(await service.status(json.api_key, "?cost=10")).toBe(200);
  const tenant = await consoleOf(service, "/keys?project=acme");
  await tenant.shows(/out of quota/);
  await tenant.follow("first key");
  await tenant.shows(/^out of quota.*Its project has used up a limit/s, ".subtitle");
});

test("ended keys that are still tried are on the overview", async () => {
  const service = await startService();
  const [tried, forgotten] = [await service.mint({ name: MARKUP }), await service.mint({ name: "forgotten" })];
  for (const { id } of [tried, forgotten]) await service.rest("DELETE", `/v1/api_keys/${id}`);
  expect(await service.status(tried.key)).toBe(401);
  const refused = () => service.rest("GET", `/v1/api_keys/${tried.id}`);
  await eventually(async () => expect((await refused()).text).toMatch(/"last_refused_at":"/), 30_000);
  const ui = await consoleOf(service, "/");
  await ui.shows(/Ended, but still being tried\s+<img.*\s+tried /);
  expect(await ui.page.locator("main").innerText()).not.toContain("forgotten");
  await checkBothWays(ui);
  await ui.follow(MARKUP);
  await ui.shows(/Last refused\s+(just now|.* ago)/);
});

test("a stream's life: create, pause, resume and delete", async () => {
  const [service, endpoint] = [await startService(LOOPBACK_ONLY), await startEndpoint()];
  const ui = await consoleOf(service, "/audit");
  await ui.press("Create stream");
  await ui.fill({ Name: MARKUP, URL: "nonsense" });
  await ui.press("Create stream");
  await expectProblem(ui, "url", /http/);
  await ui.fill({ URL: endpoint.url });
  await ui.field("Keys").check();
  await checkBothWays(ui);
  await ui.press("Create stream");
  const secret = await ui.page.locator(".copyable code").innerText();
  await ui.press("Done");
  await ui.shows(/<img.*delivering.*It posts events about keys\./s, ".streams");
  expect(await ui.page.content()).not.toContain(secret);

  await confirm(ui, "Pause");
  await ui.shows(/paused/, ".streams .state");
  await service.mint();
  await confirm(ui, "Resume");
  await endpoint.got(1);
  const [{ body, headers }] = endpoint.posts;
  expect(new Webhook(secret).verify(body, headers).type).toBe("api_key.create");
  await confirm(ui, "Delete");
  await ui.shows(/^Stream deleted\s+<img.*Stream changed.*Stream created/s, ".events");
  await ui.page.locator(".streams").waitFor({ state: "detached" });
});

test("streams show why they are held up, and a reader is offered no action", async () => {
  const service = await startService(LOOPBACK_ONLY);
  const streams = streamsOf(service);
  const [broken, slow] = [await startEndpoint(() => 500), await startEndpoint(() => undefined)];
  const failing = await streams.create(`${broken.url}?${"w".repeat(200)}`, { name: "W".repeat(200) });
  await streams.create(broken.url.replace("127.0.0.1", "localhost"), { name: "unlisted" });
  await streams.shows(failing, { last_error: expect.stringContaining("500") });
  const { key } = await service.mint({ scopes: ["audit:read"] });
  const reader = await consoleOf(service, "/audit", key);
  await reader.shows(/unlisted\s+paused.*STRATHON_AUTH_WEBHOOK_HOSTS.*W\s+failing.*Failed .*500/s, ".streams");
  expect(await reader.page.locator("main button").count()).toBe(0);

  const ui = await consoleOf(service, "/keys");
  await streams.create(slow.url, { name: "slow" });
  await service.mint();
  await allSealed(service.sql);
  await ui.follow("Audit");
  await ui.shows(/^slow\s+behind.*1 event is waiting/s, ".streams li");
  await checkBothWays(ui);
});

test("what a replica of 0.2.0 lacks is left out, and its whole list is not shown as the keys that were tried", async () => {
  const { ui } = await openBesideRelease(browser, "0.2.0", "/");
  await ui.shows(/The public dev key is live/);
  expect(await ui.page.locator("main").innerText()).not.toContain("still being tried");
  await ui.follow("Audit");
  await ui.shows(/Key created/, ".events");
  await ui.check();
  expect(await ui.page.locator("main").innerText()).not.toMatch(/sealed|Streams|Create stream|#\d|Upgrade/);
  await ui.follow("Keys");
  await ui.field("Show").selectOption("refused");
  await ui.shows(/cannot tell which keys were tried/);
  // The browser logs a 404 for each RPC that the replica lacks.
  expect(ui.problems.splice(0).filter((problem) => !problem.includes("status of 404"))).toEqual([]);
}, 900_000);
