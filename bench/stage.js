// Sets up one Postgres, the stored keys, and every contender as a process of its own, all on loopback.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import postgres from "postgres";
import { useEmbedded } from "../dist/src/store/embedded/embedded.js";
import { fillReceiver } from "./keys.js";
import { megabytes } from "./stats.js";

const MAIN = "../dist/src/cli/main.js";

export async function openStage() {
  const directory = mkdtempSync(join(tmpdir(), "strathon-auth-bench-"));
  const embedded = await useEmbedded(directory);
  const children = [];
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
      return { origin, pid: child.pid, metrics: `http://127.0.0.1:${/"metrics_port":(\d+)/.exec(line)?.[1]}/metrics` };
    }
    throw new Error(`${script} did not start`);
  }

  async function createDatabase(name) {
    await withSql("postgres", (sql) => sql`create database ${sql(name)}`);
    return urlOf(name);
  }

  return {
    withSql,
    server,
    createDatabase,
    service: (url) =>
      server(
        MAIN,
        {
          DATABASE_URL: url,
          STRATHON_AUTH_HOST: "127.0.0.1",
          STRATHON_AUTH_PORT: "0",
          STRATHON_AUTH_METRICS_PORT: "0",
        },
        ["serve"],
      ),
    file(name, content) {
      writeFileSync(join(directory, name), content);
      return join(directory, name);
    },
    /** A database with `count` keys in a receiver's table, and the same keys imported. */
    async storeKeys(name, count) {
      const url = await createDatabase(name);
      await withSql(name, (sql) => fillReceiver(sql, count));
      const startedAt = performance.now();
      const { child, exited } = node(MAIN, ["import", "--from", url], { DATABASE_URL: url });
      let importMb = 0;
      const watch = setInterval(() => {
        try {
          importMb = megabytes(child.pid, "VmHWM");
        } catch {
          // It has just ended.
        }
      }, 100);
      const [code] = await exited;
      clearInterval(watch);
      assert.equal(code, 0);
      const importSeconds = (performance.now() - startedAt) / 1000;
      await withSql(name, (sql) => sql`vacuum analyze`);
      return { url, importSeconds, importMb };
    },
    async close() {
      for (const { child } of children) child.kill();
      await Promise.all(children.map(({ exited }) => exited));
      await embedded.release();
      rmSync(directory, { recursive: true });
    },
  };
}
