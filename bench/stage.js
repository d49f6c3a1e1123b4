// Sets up one Postgres, the stored keys, and every contender as a process of its own, all on loopback.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import postgres from "postgres";
import { useEmbedded } from "../dist/src/store/embedded/embedded.js";
import { buildRelease, RELEASES } from "../test/support/release.js";
import { fillService } from "./keys.js";
import { cpuSeconds } from "./stats.js";

const MAIN = "../dist/src/cli/main.js";

export async function openStage() {
  const { main: released, root: releasedRoot } = await buildRelease(RELEASES.at(-1).commit);
  const directory = mkdtempSync(join(tmpdir(), "strathon-auth-bench-"));
  const embedded = await useEmbedded(directory);
  let children = [];
  const urlOf = (name) => embedded.url.replace("/postgres?", `/${name}?`);

  async function withSql(name, work) {
    const sql = postgres(urlOf(name), { max: 1 });
    return work(sql).finally(() => sql.end());
  }

  function node(script, args, env) {
    const child = spawn(process.execPath, [new URL(script, import.meta.url).pathname, ...args], {
      env,
      stdio: ["ignore", "pipe", "inherit"],
    });
    children.push({ child, exited: once(child, "exit") });
    return children.at(-1);
  }

  async function server(script, env, args = []) {
    const { child } = node(script, args, { NODE_ENV: "production", ...env });
    for await (const line of createInterface(child.stdout)) {
      const origin = /listening on (http:[\w/.:]+)/.exec(line)?.[1];
      if (!origin) continue;
      setImmediate(() => child.stdout.resume());
      const port = /"metrics_port":(\d+)/.exec(line)?.[1];
      return { origin, pid: child.pid, metrics: port && `http://127.0.0.1:${port}/metrics` };
    }
    throw new Error(`${script} did not start`);
  }

  async function createDatabase(name) {
    await withSql("postgres", (sql) => sql`create database ${sql(name)}`);
    return urlOf(name);
  }

  const service = (name, env = {}, main = MAIN) =>
    server(
      main,
      {
        DATABASE_URL: urlOf(name),
        STRATHON_SEED_DEV_KEY: "true",
        STRATHON_AUTH_HOST: "127.0.0.1",
        STRATHON_AUTH_PORT: "0",
        STRATHON_AUTH_METRICS_PORT: "0",
        // h2load does not reconnect.
        STRATHON_AUTH_CONNECTION_AGE_SECONDS: "0",
        ...env,
      },
      ["serve"],
    );

  /** Ends every server, so that the next part of the benchmark has the machine to itself. */
  async function clear() {
    for (const { child } of children) for (const signal of ["SIGTERM", "SIGCONT"]) child.kill(signal);
    await Promise.all(children.map(({ exited }) => exited));
    children = [];
  }

  const stored = new Set();
  return {
    withSql,
    server,
    createDatabase,
    service,
    releasedRoot,
    releasedService: (name, env) => service(name, env, released),
    clear,
    /** Stops all servers but this one, so that none does its background work in another's turn. */
    runOnly(pid) {
      for (const { child } of children) child.kill(child.pid === pid ? "SIGCONT" : "SIGSTOP");
    },
    file(name, content) {
      writeFileSync(join(directory, name), content);
      return join(directory, name);
    },
    /** Makes a database of `count` keys, once. A name that starts with "released" gets the latest release's schema. */
    async storeKeys(name, count, fill = fillService) {
      if (stored.has(name)) return name;
      stored.add(name);
      await node(name.startsWith("released") ? released : MAIN, ["migrate"], {
        DATABASE_URL: await createDatabase(name),
      }).exited;
      await withSql(name, (sql) => fill(sql, count).then(() => sql`checkpoint`));
      return name;
    },
    postgresCpuSeconds: () =>
      cpuSeconds(Number.parseInt(readFileSync(join(directory, "postgres/data/postmaster.pid"), "utf8"), 10)),
    async close() {
      await clear();
      await embedded.release();
      rmSync(directory, { recursive: true });
    },
  };
}
