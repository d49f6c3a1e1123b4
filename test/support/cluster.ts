import { appendFileSync, chownSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, inject } from "vitest";
import { openCluster } from "../../src/store/embedded/cluster.js";
import { defer, tempDir } from "./cleanup.js";
import { copyCluster } from "./copy-cluster.js";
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

/**
 * A Postgres of the test's own, to stop, kill and reconfigure. `settings` are lines of postgresql.conf, and `files`
 * go into its data directory.
 */
export async function startCluster({ settings = [], files = {}, copyOf = inject("clusterTemplate") } = {}) {
  const dataDir = tempDir();
  const data = join(dataDir, "postgres/data");
  copyCluster(copyOf, dataDir);
  const cluster = await openCluster(dataDir);
  appendFileSync(join(data, "postgresql.conf"), `${settings.join("\n")}\n`);
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(data, name), text, { mode: 0o600 });
    chownSync(join(data, name), statSync(data).uid, statSync(data).gid);
  }
  const port = await freePort();
  // After a kill, the old server's children need a moment to let go of its memory.
  const start = () => eventually(() => cluster.start(port), 30_000);
  await start();
  defer(() => cluster.stop().catch(() => {}));
  return {
    url: `postgres://postgres:${cluster.password}@127.0.0.1:${port}/postgres`,
    port,
    dataDir,
    data,
    start,
    stop: cluster.stop,
    async kill() {
      const pid = postmasterPid(dataDir);
      process.kill(pid, "SIGKILL");
      await eventually(() => expect(isRunning(pid)).toBe(false));
    },
  };
}

/** A primary and a standby that streams from it. The primary's commits wait for the standby if `synchronous`. */
export async function startPair({ synchronous = true } = {}) {
  const primary = await startCluster({ settings: synchronous ? ["synchronous_standby_names = '*'"] : [] });
  await primary.stop();
  const standby = await startCluster({
    copyOf: primary.dataDir,
    settings: [
      "synchronous_standby_names = ''",
      `primary_conninfo = '${primary.url}'`,
      "wal_retrieve_retry_interval = 100",
    ],
    files: { "standby.signal": "" },
  });
  await primary.start();
  return { primary, standby };
}
