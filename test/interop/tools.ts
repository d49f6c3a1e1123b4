import { once } from "node:events";
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { eventually, freePort, must, ROOT, start } from "../support/process.js";

/** Where install.sh puts its tools. */
export const PATH = `${ROOT}.venv/bin:${process.env.PATH}:/usr/sbin`;
export const NOBODY = { uid: 65534, gid: 65534 };

/** A directory in which a server that has dropped root can work. */
export function openDir() {
  const directory = tempDir();
  chmodSync(directory, 0o777);
  return directory;
}

export async function accepting(port, program) {
  await eventually(async () => {
    if (program.code !== undefined) return;
    const socket = connect(port, "127.0.0.1");
    await once(socket, "connect").catch(() => Promise.reject(new Error(`nothing on ${port}: ${program.stderr}`)));
    socket.destroy();
  }, 30_000);
  expect(program.code, program.stdout + program.stderr).toBeUndefined();
}

const PROXIES = {
  nginx: ["nginx.conf", (file, directory) => ["-p", directory, "-c", file, "-g", "daemon off;"]],
  caddy: ["Caddyfile", (file) => ["run", "--config", file]],
  envoy: ["envoy.yaml", (file) => ["-c", file, "--disable-hot-restart", "--concurrency", "1"]],
  traefik: ["traefik.yaml", (file) => ["--configFile", file]],
};

/** A shipped configuration, with only the ports changed. */
export function withPorts(text, ports) {
  return text.replace(new RegExp(`\\b(${Object.keys(ports).join("|")})\\b`, "g"), (usual) => ports[usual]);
}

/** Runs a proxy from its shipped configuration. nginx may get several replicas. */
export async function startProxy(name, authPorts, receiverOrigin, grpcOrigin = receiverOrigin) {
  const [fileName, args] = PROXIES[name];
  const directory = openDir();
  const [http, grpc, inner] = await Promise.all([1, 2, 3].map(freePort));
  const receivers = { 3000: new URL(receiverOrigin).port, 3001: new URL(grpcOrigin).port };
  const configuration = readFileSync(join(ROOT, "examples/proxies", fileName), "utf8").replace(
    /server 127.0.0.1:4318.*/,
    (line) => authPorts.map((each) => line.replace("4318", each)).join("\n"),
  );
  const ports = { 8080: http, 8081: grpc, 8082: inner, ...receivers, 4318: authPorts[0] };
  writeFileSync(join(directory, fileName), withPorts(configuration, ports));
  const program = start(name, args(join(directory, fileName), directory), {
    env: { PATH, HOME: directory },
    cwd: directory,
  });
  const origin = `http://127.0.0.1:${http}`;
  for (const port of [http, grpc]) await accepting(port, program);
  // Traefik listens before it has its routes.
  await eventually(async () => expect((await fetch(origin)).status, program.stdout).not.toBe(404));
  return { origin, grpcAddress: `127.0.0.1:${grpc}` };
}

/** Builds one of the programs in test/interop/go, and returns its path. */
export async function buildGo(name) {
  const path = join(tempDir(), name);
  await must("go", ["build", "-o", path, `./${name}`], { cwd: `${ROOT}test/interop/go` });
  return path;
}

/** Runs the Collector that install.sh has built from the shipped manifest, on the shipped configuration. */
export async function startCollector(endpoint, ports, settings = "") {
  const file = join(tempDir(), "config.yaml");
  const shipped = readFileSync(`${ROOT}clients/collector/config.yaml`, "utf8");
  writeFileSync(file, withPorts(shipped, ports).replace("trusted_proxies: []", settings));
  return start(`${ROOT}clients/collector/_build/otelcol`, ["--config", file], { env: { STRATHON_ENDPOINT: endpoint } });
}

/** The fenced code blocks in one language on a page of the docs. */
export function blocks(page, language) {
  const fence = new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, "gm");
  return [...readFileSync(ROOT + page, "utf8").matchAll(fence)].map(([, text]) => text);
}
