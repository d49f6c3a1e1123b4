import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { openCluster } from "../../src/store/embedded/cluster.js";
import { defer, tempDir } from "./cleanup.js";
import { eventually, freePort } from "./process.js";

export function postmasterPid(dataDir) {
  return Number(readFileSync(join(dataDir, "postgres/data/postmaster.pid"), "utf8").split("\n")[0]);
}

export function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** A Postgres of the test's own, to stop, kill and reconfigure. */
export async function startCluster() {
  const dataDir = tempDir();
  const cluster = await openCluster(dataDir);
  const port = await freePort();
  // After a kill, the old server's children need a moment to let go of its memory.
  const start = () => eventually(() => cluster.start(port), 30_000);
  await start();
  defer(() => cluster.stop().catch(() => {}));
  return {
    url: `postgres://postgres:${cluster.password}@127.0.0.1:${port}/postgres`,
    data: join(dataDir, "postgres/data"),
    start,
    stop: cluster.stop,
    async kill() {
      const pid = postmasterPid(dataDir);
      process.kill(pid, "SIGKILL");
      await eventually(() => expect(isRunning(pid)).toBe(false));
    },
  };
}
