import { once } from "node:events";
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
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

export function accepting(port, program) {
  return eventually(async () => {
    const socket = connect(port, "127.0.0.1");
    await once(socket, "connect").catch(() => Promise.reject(new Error(`nothing on ${port}: ${program.stderr}`)));
    socket.destroy();
  }, 30_000);
}

const PROXIES = {
  nginx: ["nginx.conf", (file, directory) => ["-p", directory, "-c", file, "-g", "daemon off;"]],
  caddy: ["Caddyfile", (file) => ["run", "--config", file]],
  envoy: ["envoy.yaml", (file) => ["-c", file, "--disable-hot-restart", "--concurrency", "1"]],
};

/** Runs a proxy from its shipped configuration, with only the ports changed. nginx may get several replicas. */
export async function startProxy(name, authPorts, receiverOrigin) {
  const [fileName, args] = PROXIES[name];
  const directory = openDir();
  const port = await freePort();
  const ports = { 8080: port, 3000: new URL(receiverOrigin).port, 4318: authPorts[0] };
  const configuration = readFileSync(join(ROOT, "examples/proxies", fileName), "utf8")
    .replace(/server 127.0.0.1:4318.*/, (line) => authPorts.map((each) => line.replace("4318", each)).join("\n"))
    .replace(/\b(8080|3000|4318)\b/g, (usual) => ports[usual]);
  writeFileSync(join(directory, fileName), configuration);
  await accepting(port, start(name, args(join(directory, fileName), directory), { env: { PATH, HOME: directory } }));
  return `http://127.0.0.1:${port}`;
}

/** Builds one of the programs in test/interop/go, and returns its path. */
export async function buildGo(name) {
  const path = join(tempDir(), name);
  await must("go", ["build", "-o", path, `./${name}`], { cwd: `${ROOT}test/interop/go` });
  return path;
}
