// Follows docs/tutorial.md as a reader would, with only the ports and paths changed.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { isRunning, postmasterPid } from "../support/cluster.js";
import { eventually, freePort, ROOT, start } from "../support/process.js";
import { http } from "../support/service.js";
import { blocks, openDir, withPorts } from "./tools.js";

const PAGE = "docs/tutorial.md";
/** The reader leaves a server running in every terminal but this one. */
const MAIN_TERMINAL = "1";

/** Each `sh` block, with the terminal that the text last named and the lines of the `text` block that follows it. */
function stepsOf(page) {
  const steps = [];
  let terminal = null;
  let interrupt = false;
  const parts = /^```(sh|text)\n([\s\S]*?)^```|\*\*terminal (\d)\*\*|Press Ctrl-C/gm;
  for (const [, language, text, named] of page.matchAll(parts)) {
    if (language === "sh") {
      steps.push({ terminal, interrupt, commands: text, promised: [] });
      interrupt = false;
    } else if (language === "text") steps.at(-1).promised = text.trimEnd().split("\n");
    else if (named) terminal = named;
    else interrupt = true;
  }
  return steps;
}

/** Matches output that has these whole lines, in this order. As on the page, `…` stands for any text. */
function patternOf(lines) {
  const escaped = lines.map((line) => line.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&").replaceAll("…", ".*"));
  return new RegExp(escaped.map((line) => `^${line}\\n`).join("(?:.*\\n)*?"), "m");
}

/** A shell that ends at the first command that fails. It has its own process group, to which Ctrl-C is sent. */
function openTerminal(cwd) {
  const shell = start("bash", ["-euo", "pipefail"], { cwd, input: null, detached: true, env: { NO_COLOR: "1" } });
  shell.child.stdin.write("exec 2>&1; trap : INT\n");
  async function interrupt() {
    shell.child.stdin.end();
    if (shell.code === undefined) process.kill(-shell.child.pid, "SIGINT");
    await shell.exited;
  }
  defer(interrupt);

  /** Types the commands, and returns what they have printed once that matches `until` or they have ended. */
  async function type(commands, until) {
    const from = shell.stdout.length;
    const printed = () => shell.stdout.slice(from);
    shell.child.stdin.write(`{\n${commands}} </dev/null\necho '[done]'\n`);
    const ready = () => printed().endsWith("[done]\n") || until?.test(printed()) || shell.code !== undefined;
    await eventually(() => expect(ready(), commands + printed()).toBe(true), 480_000);
    expect(shell.code, commands + printed()).toBeUndefined();
    return printed().replace(/\[done\]\n$/, "");
  }
  return { type, interrupt };
}

test("the tutorial works from an empty folder, and prints what it promises", { timeout: 600_000 }, async () => {
  const home = openDir();
  const folder = join(home, "strathon-tutorial");
  const ports = { 4318: await freePort(), 3000: await freePort() };
  const page = withPorts(readFileSync(ROOT + PAGE, "utf8"), ports)
    .replaceAll("~/strathon-tutorial", folder)
    .replaceAll("/path/to/strathon-auth", ROOT);
  const steps = stepsOf(page);
  expect(steps).toHaveLength(blocks(PAGE, "sh").length);
  const terminals = { 1: openTerminal(home), 2: openTerminal(home), 3: openTerminal(home) };

  let postgres = null;
  for (const { terminal, interrupt, commands, promised } of steps) {
    if (interrupt) {
      expect((await http(`http://localhost:${ports[4318]}`, "GET", "/console/")).status).toBe(200);
      postgres = postmasterPid(join(folder, "data"));
      await Promise.all([terminals[2].interrupt(), terminals[3].interrupt()]);
    }
    const expected = promised.length > 0 ? patternOf(promised) : /^$/;
    const printed = await terminals[terminal].type(commands, terminal === MAIN_TERMINAL ? undefined : expected);
    expect(printed, commands).toMatch(expected);
  }

  expect(postgres).toBeGreaterThan(0);
  expect(existsSync(folder)).toBe(false);
  // Postgres is a child of init, and keeps its process id until init has reaped it.
  await eventually(() => expect(isRunning(postgres)).toBe(false));
});
