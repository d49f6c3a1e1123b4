// The load generators. Each keeps 64 requests in flight, and throws if any response is not the expected one.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { promisify } from "node:util";
import { median, percentile } from "./stats.js";

const here = (name) => new URL(name, import.meta.url).pathname;

export async function output(command, args) {
  return (await promisify(execFile)(command, args.map(String))).stdout;
}

export async function wrk(origin, seconds, protocol, keys) {
  const text = await output("wrk", [
    "-t1",
    "-c64",
    `-d${seconds}s`,
    "--timeout=5s",
    "-s",
    here("wrk.lua"),
    origin,
    "--",
    protocol,
    keys,
  ]);
  const { count, failed, lost, unexpected, p50, p99, seconds: took } = JSON.parse(text.trim().split("\n").at(-1));
  assert.deepEqual(
    { failed, lost, unexpected },
    { failed: keys === "random" || protocol === "spent" ? count : 0, lost: 0, unexpected: 0 },
  );
  return { count, rate: count / took, p50, p99 };
}

/** h2load does not read gRPC's status. A refusal has no message, so the bytes received must add up. */
export async function h2load(origin, seconds, bodyFile, leastBytes) {
  const log = `${bodyFile}.log`;
  const text = await output("h2load", [
    ...["-c4", "-m16", `-D${seconds}`, "-d", bodyFile, `--log-file=${log}`],
    ...[
      "-H",
      "content-type: application/grpc",
      "-H",
      "te: trailers",
      `${origin}/strathon.auth.v1.ApiKeyService/VerifyKey`,
    ],
  ]);
  const [, succeeded, failed] = /(\d+) succeeded, (\d+) failed/.exec(text).map(Number);
  assert.equal(failed, 0);
  assert.ok(Number(/\((\d+)\) data/.exec(text)[1]) >= succeeded * leastBytes, text);
  const times = readFileSync(log, "utf8")
    .trim()
    .split("\n")
    .map((line) => line.split("\t")[2] / 1000);
  rmSync(log);
  return { rate: succeeded / seconds, p50: median(times), p99: percentile(times, 0.99) };
}

export const RECEIVER = ["--expose-gc", here("receiver.js")];

/** Takes the arguments of receiver.js. */
export async function inProcess(...args) {
  return JSON.parse(await output(process.execPath, [...RECEIVER, ...args]));
}
