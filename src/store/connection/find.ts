// Picks the server to use from a target's hosts.
import { lookup } from "node:dns/promises";
import { setTimeout as sleep } from "node:timers/promises";
import type { Sql } from "postgres";
import { createPool, sessionSettings } from "./pool.js";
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
  if (readOnly && role === "read-write") return "this server is read-only";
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

/** Starts each attempt when the one before has failed, or has had its head start. Rejects with all their reasons. */
async function firstOf(hosts: Host[], attempt: (host: Host) => Promise<Server>): Promise<Server> {
  const attempts: Promise<Server>[] = [];
  for (const host of hosts) {
    attempts.push(attempt(host));
    const found = await Promise.race([Promise.any(attempts).catch(() => undefined), sleep(HEAD_START_MS)]);
    if (found) return found;
  }
  return Promise.any(attempts).catch(({ errors }: AggregateError) => {
    throw new Error([...new Set(errors.map(({ message }: Error) => message))].join(" or "));
  });
}

/** A name with several addresses may list a whole cluster. A name with one is left to be resolved for each connection. */
async function addressesOf(host: Host): Promise<Host[]> {
  const found = host.address.startsWith("/") ? [] : await lookup(host.address, { all: true }).catch(() => []);
  return found.length > 1 ? found.map(({ address }) => ({ ...host, address })) : [host];
}

/** The first host that is in the target's role. Rejects with one line that says what was wrong with each. */
export function findServer(target: Target): Promise<Server> {
  const search = async (host: Host): Promise<Server> => firstOf(await addressesOf(host), (each) => probe(target, each));
  return firstOf(target.hosts, search).catch(({ message }: Error) => {
    throw connectionError(`cannot connect to Postgres at ${message}. Check that it runs, and ${target.setting}`);
  });
}

/** A small pool with no time limits, for a command. */
export async function connect(target: Target): Promise<Sql> {
  const { host, isPooler } = await findServer(target);
  return createPool(target, host, { max: 2, connection: sessionSettings(isPooler) });
}
