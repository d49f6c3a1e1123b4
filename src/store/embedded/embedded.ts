import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import type { Sql } from "postgres";
import { createPool } from "../connection/pool.js";
import { readPrimaryTarget, type Target } from "../connection/target.js";
import { LOCK_SPACE } from "../transaction.js";
import { openCluster } from "./cluster.js";

const ATTEMPTS = 10;

export interface Embedded {
  url: string;
  target: Target;
  /** Stops Postgres, unless another process still uses it. */
  release(): Promise<void>;
}

async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return port;
}

/**
 * Connects to the Postgres that is running on this data directory, or starts it. Each process holds a shared advisory
 * lock, and the last one to leave stops the server. So `bootstrap` can run beside `serve`, and a server that a killed
 * process left running is reused.
 */
export async function useEmbedded(dataDir: string): Promise<Embedded> {
  const cluster = await openCluster(dataDir);
  // Require SCRAM, so that another program which has taken over a stale port cannot ask for the password in clear text.
  const urlFor = (port: number): string =>
    `postgres://postgres:${cluster.password}@127.0.0.1:${port}/postgres?sslmode=disable&require_auth=scram-sha-256`;
  // Ignore the PG* environment variables, which are meant for some other Postgres.
  const targetFor = (port: number): Target => readPrimaryTarget("STRATHON_AUTH_DATA_DIR", urlFor(port), {});
  let holder: Sql | undefined;
  let restarting: Promise<void> | undefined;
  let released = false;

  async function join(port: number): Promise<boolean> {
    const host = { name: "127.0.0.1", address: "127.0.0.1", port };
    const sql: Sql = createPool(targetFor(port), host, {
      max: 1,
      max_lifetime: null,
      idle_timeout: 0,
      connect_timeout: 1,
      onclose() {
        if (holder === sql) restarting = restart(port);
      },
    });
    try {
      await sql`select pg_advisory_lock_shared(${LOCK_SPACE}, 1)`;
      holder = sql;
      return true;
    } catch {
      await sql.end({ timeout: 0 });
      return false;
    }
  }

  /** Restarts Postgres after a crash, on the same port, because the pools are configured with it. */
  async function restart(port: number): Promise<void> {
    holder = undefined;
    while (!released && !(await join(port))) await cluster.start(port).catch(() => sleep(500));
  }

  async function release(): Promise<void> {
    released = true;
    await restarting;
    const sql = holder;
    holder = undefined;
    if (!sql) return;
    try {
      await sql`select pg_advisory_unlock_all()`;
      const [{ last }] = await sql<[{ last: boolean }]>`select pg_try_advisory_lock(${LOCK_SPACE}, 1) as last`;
      if (last) await cluster.stop();
    } finally {
      await sql.end({ timeout: 0 });
    }
  }

  // A start can fail because another process is starting or stopping the same server.
  let failure: unknown = new Error(`cannot log in to the embedded Postgres in ${dataDir}`);
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = await cluster.lastPort();
    if (port && (await join(port))) return { url: urlFor(port), target: targetFor(port), release };
    await cluster.start(await freePort()).catch((error: unknown) => {
      failure = error;
      return sleep(300);
    });
  }
  throw failure;
}
