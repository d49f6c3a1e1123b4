// Headless Chromium on the console. Whatever goes wrong in a page fails the test that opened it.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { chromium } from "playwright-core";
import { expect } from "vitest";
import { defer } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { listening, must, start } from "../support/process.js";
import { buildRelease, RELEASES } from "../support/release.js";
import { DEV_KEY, forward, startReplica, whenListening } from "../support/service.js";

const AXE = readFileSync(createRequire(import.meta.url).resolve("axe-core/axe.min.js"), "utf8");
const OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"];

export async function launch() {
  const executablePath = (await must("sh", ["-c", "command -v chromium"])).trim();
  const browser = await chromium.launch({ executablePath, args: OFFLINE });
  defer(() => browser.close());
  return browser;
}

/** Runs in the page. A load begins just after the frame that asks for it, so the page must be idle across a frame. */
async function isAtRest() {
  const isIdle = () => !document.querySelector('[aria-busy="true"]');
  if (!isIdle()) return false;
  await new Promise((resume) => requestAnimationFrame(() => setTimeout(resume)));
  return isIdle();
}

/** Opens `url` in a fresh profile, and signs in if given a key. */
export async function open(browser, url, key, options = {}) {
  const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"], ...options });
  context.setDefaultTimeout(20_000);
  const page = await context.newPage();
  const problems = [];
  const requested = [];
  page.on("console", (message) => ["error", "warning"].includes(message.type()) && problems.push(message.text()));
  page.on("pageerror", (error) => problems.push(error.stack));
  page.on("dialog", (dialog) => problems.push(`a script opened a dialog: ${dialog.message()}`));
  page.on("request", (request) => requested.push(request.url()));
  page.on("framenavigated", (frame) => frame === page.mainFrame() && requested.push(frame.url()));
  await page.addInitScript(() =>
    addEventListener("securitypolicyviolation", (event) => console.error(`violated ${event.violatedDirective}`)),
  );
  // Deferred, so that it runs before the servers that the page calls are stopped.
  defer(async () => {
    const kept = await context.storageState();
    await context.close();
    expect.soft(problems).toEqual([]);
    expect.soft(kept).toEqual({ cookies: [], origins: [] });
    expect
      .soft(requested.filter((each) => !each.startsWith(new URL(url).origin) || /stra_[\w-]{8}/.test(each)))
      .toEqual([]);
  });

  const scope = async () => ((await page.locator("dialog").count()) > 0 ? page.locator("dialog") : page);
  const ui = {
    page,
    problems,
    press: async (name) => (await scope()).getByRole("button", { name, exact: true }).click(),
    follow: (name) => page.getByRole("link", { name, exact: true }).first().click(),
    field: (label) => page.getByLabel(label, { exact: true }),
    async fill(fields) {
      for (const [label, value] of Object.entries(fields)) await ui.field(label).fill(value);
    },
    /** Waits until the element's text matches. */
    shows: (pattern, selector = "main") =>
      expect.poll(() => page.locator(selector).first().innerText()).toMatch(pattern),
    async signIn(secret) {
      await ui.fill({ "API key": secret });
      await ui.press("Sign in");
    },
    /** Holds the view to axe, and to the width of the window. */
    async check() {
      await expect.poll(() => page.evaluate(isAtRest)).toBe(true);
      await page.evaluate(AXE);
      const { violations } = await page.evaluate(() => axe.run({ preload: false }));
      const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
      expect(serious.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${page.url()} ${id}: ${html}`))).toEqual([]);
      expect(
        await page.evaluate(() => document.documentElement.scrollWidth - innerWidth),
        page.url(),
      ).toBeLessThanOrEqual(0);
    },
  };
  await page.goto(url);
  if (key) {
    await ui.signIn(key);
    await page.getByRole("button", { name: "Sign out" }).waitFor();
  }
  return ui;
}

/** Opens today's console behind a balancer that sends all its calls to a replica of an earlier release. */
export async function openBesideRelease(browser, version, view) {
  const { main } = await buildRelease(RELEASES.find((release) => release.version === version).commit);
  const { url } = await createDatabase();
  const env = { DATABASE_URL: url, STRATHON_AUTH_HOST: "127.0.0.1", STRATHON_AUTH_PORT: "0" };
  const released = await whenListening(start(process.execPath, [main, "serve"], { env }));
  const current = await startReplica(url);
  const balancer = createServer((incoming, response) => {
    const { origin } = incoming.url.startsWith("/console/") ? current : released;
    forward(incoming, response, origin + incoming.url);
  });
  return { current, ui: await open(browser, `${await listening(balancer)}/console/#${view}`, DEV_KEY) };
}

/** The message that belongs to the field, which must also have the focus. */
export async function expectProblem({ page }, name, pattern) {
  const field = page.locator(`[name="${name}"][aria-invalid="true"]:focus`);
  expect(await page.locator(`[id="${await field.getAttribute("aria-describedby")}"]`).innerText()).toMatch(pattern);
}
