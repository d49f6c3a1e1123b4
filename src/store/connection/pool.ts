import postgres, { type Options, type Sql } from "postgres";
import { EARLIEST, formatTime, LATEST, type Micros, parseTime } from "../../keys/time.js";
import { noteWarning } from "./commit.js";
import { openSocket } from "./socket.js";
import type { Host, Target } from "./target.js";

export type PoolOptions = Options<Record<string, postgres.PostgresType>> & { connect_timeout?: number };

const TIMESTAMPTZ = 1184;

/** `infinity` and the years that ISO 8601 cannot write become the nearest time that it can. */
function readTime(text: string): Micros {
  return parseTime(text) ?? (text.startsWith("-") || text.endsWith("BC") ? EARLIEST : LATEST);
}

/**
 * Under a stricter default isolation, statements that write the same row at once would fail instead of waiting for each
 * other. A pooler refuses this start-up parameter, so behind one the role's own default applies.
 */
export function sessionSettings(isPooler: boolean): PoolOptions["connection"] {
  return isPooler ? {} : { default_transaction_isolation: "read committed" };
}

/**
 * A pool on one host, whose rows have camelCase names and exact times. Of its own accord it sends only start-up
 * parameters that PgBouncer takes.
 */
export function createPool(target: Target, host: Host, options: PoolOptions = {}): Sql {
  const { connect_timeout = target.connectSeconds, target_session_attrs } = options;
  const sql: Sql = postgres({
    ...target.login,
    host: [host.name],
    port: host.port,
    // The driver's type for `end` does not quite fit Node's.
    socket: () => openSocket(host, target.tls, connect_timeout) as Promise<postgres.SocketLike>,
    ssl: false,
    keep_alive: target.keepAliveSeconds,
    prepare: false,
    fetch_types: false,
    // The default grows to 20 s, which would prolong an outage.
    backoff: () => 0.1,
    onnotice: (notice) => noteWarning(sql, notice),
    transform: { column: { from: postgres.toCamel } },
    types: { time: { to: TIMESTAMPTZ, from: [TIMESTAMPTZ], parse: readTime, serialize: formatTime } },
    ...options,
    connection: { ...target.login.connection, ...options.connection, TimeZone: "UTC", DateStyle: "ISO" },
    connect_timeout,
    target_session_attrs: "primary",
  });
  // The driver would take these two from the environment, and has no option that overrides that.
  Object.assign(sql.options, { target_session_attrs }, target.passfile && { passfile: target.passfile });
  return sql;
}
