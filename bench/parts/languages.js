// The Node, Python and Go clients, on a fleet and on busy keys. It needs what test/interop/install.sh installs.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { keysUpTo, manage } from "../keys.js";
import { inProcess, output, RECEIVER } from "../load.js";
import { cpuSeconds, median, printTable, whole } from "../stats.js";
import { FLEET, startFleet, startReleased } from "./fleet.js";

const TODAY = new URL("../..", import.meta.url).pathname;

/** Today's load generator, built with the client in `checkout`. */
async function buildGo(stage, name, checkout) {
  const module = `${TODAY}test/interop/go`;
  const requirements = readFileSync(`${module}/go.mod`, "utf8").replace(
    "../../../clients/go",
    join(checkout, "clients/go"),
  );
  stage.file(`${name}.sum`, readFileSync(`${module}/go.sum`));
  const [modfile, program] = [stage.file(`${name}.mod`, requirements), stage.file(name, "")];
  await output("go", ["build", "-C", module, "-modfile", modfile, "-o", program, "./bench"]);
  return program;
}

/** A load generator for each language. It takes how to verify, the number of keys, and the checkout of the client. */
async function generators(stage) {
  const keyFile = (count) => stage.file(`keys-${count}`, keysUpTo(count).join("\n"));
  const go = {
    [TODAY]: await buildGo(stage, "go-today", TODAY),
    [stage.releasedRoot]: await buildGo(stage, "go-released", stage.releasedRoot),
  };
  const python = [`${TODAY}.venv/bin/python`, `${TODAY}bench/clients/receiver.py`];
  const running = (commandFor) => async (origin, seconds, how, count, checkout) => {
    const [command, ...args] = commandFor(checkout);
    return JSON.parse(await output(command, [...args, origin, seconds, how, keyFile(count)]));
  };
  return {
    Node: inProcess,
    Python: running((checkout) => ["env", `PYTHONPATH=${checkout}/clients/python/src`, ...python]),
    Go: running((checkout) => [go[checkout]]),
  };
}

async function acceptedSoFar(origin) {
  const { data } = await manage({ origin }, "GET", "/v1/usage");
  return data.reduce((sum, { accepted }) => sum + accepted, 0);
}

/** Fails unless the service's usage comes to count every request that the generator made. */
const withUsageChecked =
  (generate, results = []) =>
  async (origin, ...rest) => {
    const before = await acceptedSoFar(origin);
    const result = await generate(origin, ...rest);
    const counted = async () => (await acceptedSoFar(origin)) - before;
    for (let tries = 0; tries < 20 && (await counted()) < result.total; tries++) await sleep(500);
    assert.equal(await counted(), result.total);
    results.push(result);
    return result;
  };

export async function languages(stage, { race }) {
  const { service } = await startFleet(stage);
  const [rows, ratios, fleetResults] = [[], [], {}];
  for (const [language, generate] of Object.entries(await generators(stage))) {
    fleetResults[language] = [];
    const [checked, recorded] = [withUsageChecked(generate), withUsageChecked(generate, fleetResults[language])];
    const own = [
      [`${language} client, a fleet`, recorded, service, "client", FLEET, TODAY],
      [`one gRPC call each from ${language}, a fleet`, checked, service, "grpc", FLEET, TODAY],
      [`${language} client, busy keys`, checked, service, "client", 100, TODAY],
      [`${language} client of 0.2.0, busy keys`, checked, service, "client", 100, stage.releasedRoot],
    ];
    rows.push(...own);
    ratios.push([own[0][0], own[1][0]], [own[2][0], own[3][0]]);
  }
  // The warm-up's own verifications have to be written first.
  await sleep(2000);
  await race(rows, ratios);
  printTable(
    ["Client", "MB for 100,000 keys"],
    Object.entries(fleetResults)
      .filter(([, results]) => results.length > 0)
      .map(([language, results]) => [language, whole(median(results.map(({ megabytes }) => megabytes)))]),
  );
}

async function cpuAtSteadyRate(stage, service, checkout) {
  stage.runOnly(service.pid);
  const args = [...RECEIVER, service.origin, "15", "steady", String(FLEET), checkout];
  const receiver = spawn(process.execPath, args, { stdio: ["ignore", "ignore", "pipe"] });
  const readings = [];
  for await (const line of createInterface(receiver.stderr)) {
    assert.equal(line, "steady");
    readings.push(cpuSeconds(service.pid));
  }
  assert.equal(readings.length, 2);
  return readings[1] - readings[0];
}

/** The service's own CPU, while a Node receiver takes 2,000 requests a second from a fleet. */
export async function steadyFleet(stage) {
  const [released, { service }] = [await startReleased(stage), await startFleet(stage)];
  const rows = [];
  for (const round of [1, 2]) {
    const was = await cpuAtSteadyRate(stage, released, stage.releasedRoot);
    const is = await cpuAtSteadyRate(stage, service, TODAY);
    rows.push([round, is.toFixed(2), was.toFixed(2), `${(is / was).toFixed(2)}×`]);
  }
  printTable(["Round", "CPU seconds for 30,000 requests", "The same, 0.2.0", "Ratio"], rows);
}
