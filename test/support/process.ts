import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer } from "node:net";
import { fileURLToPath } from "node:url";
import { expect, vi } from "vitest";
import { defer } from "./cleanup.js";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const MAIN = `${ROOT}dist/src/cli/main.js`;

/** The developer's own settings must not reach what a test starts. */
const BASE_ENV = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(STRATHON_|DATABASE_URL|PG|XDG_|npm_|OTEL_)/.test(name)),
);

/** For a Node program that talks only to this machine. Reading a bundle of authorities doubles Node's start-up time. */
export const LOCAL_ONLY = { NODE_EXTRA_CA_CERTS: undefined };

export function eventually(check, timeout = 15_000) {
  return vi.waitFor(check, { timeout, interval: 25 });
}

/** Starts a program, and ends it with the test. */
export function start(command, args, { env = {}, input = "", ...options } = {}) {
  const child = spawn(command, args, { cwd: ROOT, env: { ...BASE_ENV, ...env }, ...options });
  const program = { child, stdout: "", stderr: "", code: undefined };
  for (const stream of ["stdout", "stderr"]) {
    child[stream].setEncoding("utf8").on("data", (text) => {
      program[stream] += text;
    });
  }
  child.stdin.on("error", () => {});
  if (input !== null) child.stdin.end(input);
  program.exited = once(child, "close").then(([code, signal]) => {
    program.code = code ?? signal;
    return program;
  });
  program.stop = (signal = "SIGTERM") => {
    child.kill(signal);
    child.kill("SIGCONT");
    return program.exited;
  };
  /** Resolves with the first match in the output, and fails at once if the program ends without one. */
  program.says = async (pattern) => {
    const output = () => program.stdout + program.stderr;
    await eventually(() => expect(pattern.test(output()) || program.code !== undefined, output()).toBe(true), 60_000);
    expect(output()).toMatch(pattern);
    return pattern.exec(output());
  };
  defer(() => program.stop());
  return program;
}

export function run(command, args, options) {
  return start(command, args, options).exited;
}

/** Runs a program that must succeed, and returns its stdout. */
export async function must(command, args, options) {
  const { code, stdout, stderr } = await run(command, args, options);
  expect(code, `${command} ${args.join(" ")}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

export function cli(args, env, input) {
  return run(process.execPath, [MAIN, ...args], { env: { ...LOCAL_ONLY, ...env }, input });
}

/**
 * A port for a program that cannot choose its own. It is below the range that the system hands out, so no other socket
 * gets it by chance. The UDP port of the same number is held until this process ends, so no other test gets it either.
 */
export async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 30_000);
    const claim = createSocket("udp4").bind(port, "127.0.0.1").unref();
    const probe = createServer().listen(port, "127.0.0.1");
    const outcomes = await Promise.allSettled([once(claim, "listening"), once(probe, "listening")]);
    await new Promise((closed) => probe.close(closed));
    const error = outcomes.find(({ status }) => status === "rejected")?.reason;
    if (!error) return port;
    claim.close();
    if (error.code !== "EADDRINUSE") throw error;
  }
}

/** Listens on loopback until the test ends, and returns the origin. */
export async function listening(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  defer(() => {
    server.close();
    server.closeAllConnections?.();
  });
  return `http://127.0.0.1:${server.address().port}`;
}
