// A replica's connections. They are checked in the background, and replaced together when the primary is lost.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sql } from "postgres";
import { checkServer, findServer, type Server } from "./find.js";
import { createPool, type PoolOptions, sessionSettings } from "./pool.js";
import { describeHost, type Host, type Target } from "./target.js";

export const LOOKUP_CONNECTIONS = 2;
/** One decides requests, and the other gives refunds. */
const DRAW_CONNECTIONS = 2;

/** A query gets this long, and its cancellation half a second, so that a silent Postgres is noticed within 2 s. */
const QUERY_SECONDS = 1.2;
/** A management call may wait for a login, and then for a lock that each call ahead holds for several round trips. */
const MANAGEMENT_ROUND_TRIPS = 40;
/** A shorter round trip is no distance, and may be only a busy machine. */
const NEARBY_MS = 25;
const BACKGROUND_SECONDS = 10;
const REPORT_SECONDS = 25;
const CONNECT_SECONDS = 4;
const CHECK_EVERY_MS = 1000;
/** Most checks try one connection, which is enough to notice a lost server. */
const CHECKS_PER_FULL_CHECK = 5;
const SEARCH_EVERY_MS = 250;

/**
 * Apart, so that neither management calls nor background writes can keep a verification waiting for a connection.
 * Read the field for each use: it changes with the primary.
 */
export interface Pools {
  lookups: Sql;
  /** For permits, which wait for locks and for the disk. */
  draws: Sql;
  background: Sql;
  /** For sealing, notices and streams, so that a long backlog of those delays no usage. */
  audit: Sql;
  management: Sql;
  /** For reads that take as long as a project is large. */
  reports: Sql;
}

export interface PoolsObserver {
  disconnected(error: unknown): void;
  reconnected(server: Server): void;
}

function createPools(target: Target, { host, isPooler, roundTripMs }: Server, size: number): Pools {
  const roundTrip = roundTripMs < NEARBY_MS ? 0 : roundTripMs / 1000;
  const patience = QUERY_SECONDS + MANAGEMENT_ROUND_TRIPS * roundTrip;
  const pool = (seconds: number, options: PoolOptions): Sql =>
    createPool(target, host, {
      prepare: target.mayPrepare && !isPooler,
      // A pooler may repeat what an earlier server said of itself. Behind one, the checks notice a standby.
      target_session_attrs: isPooler ? undefined : "primary",
      connection: sessionSettings(isPooler),
      max_pipeline: 1,
      connect_timeout: CONNECT_SECONDS,
      queue_timeout: seconds,
      query_timeout: seconds,
      cancel_timeout: 0.5 + 5 * roundTrip,
      // Short of the time after which a firewall forgets a connection. The checks keep the first ones open.
      idle_timeout: 30,
      ...options,
    });
  return {
    // A lookup may follow a check down the same connection, without waiting for its answer.
    lookups: pool(QUERY_SECONDS, { max: LOOKUP_CONNECTIONS, min: LOOKUP_CONNECTIONS, max_pipeline: 2 }),
    draws: pool(QUERY_SECONDS, { max: DRAW_CONNECTIONS }),
    background: pool(BACKGROUND_SECONDS, { max: 2 }),
    audit: pool(BACKGROUND_SECONDS, { max: 2 }),
    management: pool(patience, { max: size }),
    reports: pool(REPORT_SECONDS, { max: 1 }),
  };
}

/** Opens the connections that are kept, if need be, and tries each. A pool that may be waiting for locks is left alone. */
async function checkAll({ lookups, draws, management }: Pools, { role }: Target): Promise<void> {
  const free = [draws, management].filter(({ stats }) => stats.idle > 0 || stats.connections === 0);
  await Promise.all([...Array(LOOKUP_CONNECTIONS).fill(lookups), ...free].map((sql) => checkServer(sql, role)));
}

async function end({ lookups, draws, background, audit, management, reports }: Pools, timeout: number): Promise<void> {
  await Promise.all([lookups, draws, background, audit, management, reports].map((sql) => sql.end({ timeout })));
}

/** Rejects if there is no primary now. From then on it looks for one by itself. */
export async function openPools(
  target: Target,
  size: number,
  observer: PoolsObserver,
): Promise<Pools & { close(): Promise<void> }> {
  let server = await findServer(target);
  let closed = false;

  async function open(on: Server): Promise<Pools> {
    const opened = createPools(target, on, size);
    // Connects ahead of the first request. If that fails, the next check says why.
    const warm = [opened.lookups, opened.draws, opened.management].map(async (sql) => (await sql.reserve()).release());
    await Promise.allSettled(warm);
    return opened;
  }

  async function reconnect(): Promise<void> {
    // The last primary goes first, lest one that it replaced has come back.
    const wasPrimary = (host: Host): boolean => describeHost(host) === describeHost(server.host);
    const hosts = [...target.hosts.filter(wasPrimary), ...target.hosts.filter((host) => !wasPrimary(host))];
    server = await findServer({ ...target, hosts, connectSeconds: CONNECT_SECONDS });
    const next = await open(server);
    if (closed) return end(next, 0);
    // The check may have failed only because Postgres was slow, so calls under way may finish.
    void end(pools, 5);
    Object.assign(pools, next);
    observer.reconnected(server);
  }

  let checks = 0;
  function check(): Promise<unknown> {
    return checks++ % CHECKS_PER_FULL_CHECK === 0 ? checkAll(pools, target) : checkServer(pools.lookups, target.role);
  }

  async function watch(): Promise<void> {
    for (let lost = false; !closed; await sleep(lost ? SEARCH_EVERY_MS : CHECK_EVERY_MS, undefined, { ref: false })) {
      try {
        await (lost ? reconnect() : check());
        lost = false;
      } catch (error) {
        if (!closed) observer.disconnected(error);
        lost = true;
      }
    }
  }

  const pools = {
    ...(await open(server)),
    close(): Promise<void> {
      closed = true;
      return end(pools, 0.5);
    },
  };
  void watch();
  return pools;
}
