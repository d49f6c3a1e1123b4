// Picks the server to use from a target's hosts.
import { setTimeout as sleep } from "node:timers/promises";
import type { Sql } from "postgres";
import { createPool } from "./pool.js";
import { connectionError } from "./socket.js";
import { describeHost, type Host, type Role, type Target } from "./target.js";

/** Each host's head start over the next. So the order counts, but a silent host holds nothing up. */
const HEAD_START_MS = 250;

export interface Server {
  host: Host;
  /** A pooler makes up its own process ids, and may not keep prepared statements. */
  isPooler: boolean;
  roundTripMs: number;
}

interface State {
  standby: boolean;
  readOnly: boolean;
  pid: number;
}

function mismatch(role: Role, { standby, readOnly }: State): string | undefined {
  if (standby && (role === "primary" || role === "read-write")) return "this server is a standby, not the primary";
  if (readOnly && role === "read-write") return "this server takes no writes";
  if (!standby && role === "standby") return "this server is not a standby";
  return !readOnly && role === "read-only" ? "this server is not read-only" : undefined;
}

/** One round trip. Rejects unless the server answers, and is in the role. */
export async function checkServer(sql: Sql, role: Role): Promise<Omit<Server, "host">> {
  const sentAt = performance.now();
  const rows = await sql<[State]>`
    select pg_is_in_recovery() as standby, current_setting('transaction_read_only')::bool as read_only,
      pg_backend_pid() as pid`;
  const problem = mismatch(role, rows[0]);
  if (problem) throw connectionError(problem);
  return { isPooler: rows[0].pid !== rows.state.pid, roundTripMs: performance.now() - sentAt };
}

async function probe(target: Target, host: Host): Promise<Server> {
  const sql = createPool(target, host, { max: 1, query_timeout: target.connectSeconds, cancel_timeout: 0.1 });
  try {
    await checkServer(sql, target.role);
    // The first time includes the login, and either of the others may include a pause of this process.
    const [one, other] = [await checkServer(sql, target.role), await checkServer(sql, target.role)];
    return { host, ...(one.roundTripMs < other.roundTripMs ? one : other) };
  } catch (error) {
    const { message, code } = error as NodeJS.ErrnoException;
    throw new Error(`${describeHost(host)} (${message || code})`);
  } finally {
    void sql.end({ timeout: 0.5 });
  }
}

/** The first host that is in the target's role. Rejects with one line that says what was wrong with each. */
export async function findServer(target: Target): Promise<Server> {
  const found = new AbortController();
  const attempts = target.hosts.map(async (host, index) => {
    await sleep(index * HEAD_START_MS, undefined, { signal: found.signal });
    return probe(target, host);
  });
  try {
    return await Promise.any(attempts);
  } catch (error) {
    const reasons = (error as AggregateError).errors.map(({ message }: Error) => message).join(" or ");
    throw connectionError(`cannot connect to Postgres at ${reasons}. Check that it runs, and ${target.setting}`);
  } finally {
    found.abort();
  }
}

/** A small pool with no time limits, for a command. */
export async function connect(target: Target): Promise<Sql> {
  return createPool(target, (await findServer(target)).host, { max: 2 });
}
