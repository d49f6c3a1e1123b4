import type { Sql } from "postgres";
import { invalid } from "../keys/failure.js";
import { connect } from "../store/connection/find.js";
import { describeTarget, type Target } from "../store/connection/target.js";
import { migrate } from "../store/migrate.js";
import type { Config } from "./config.js";

export interface Connection {
  target: Target;
  /** Says which database it is. Holds no secret. */
  description: string;
  /** A small pool with no time limits. */
  sql: Sql;
  /** Aborted by a signal to stop, which also ends whatever runs on `sql`. */
  stopping: AbortSignal;
}

export interface Database extends Connection {
  /** The migrations that this start applied. */
  applied: string[];
}

function stopSignal({ tls }: Config): AbortSignal {
  const stop = new AbortController();
  // A terminal and npm each deliver a Ctrl-C, so a second signal does not mean "hurry".
  // With no certificate to reload, SIGHUP means that the terminal has closed.
  for (const name of ["SIGINT", "SIGTERM", ...(tls ? [] : ["SIGHUP"])]) {
    process.on(name, () => stop.abort(new Error(`stopped by ${name}`)));
  }
  return stop.signal;
}

interface Place extends Pick<Connection, "target" | "description"> {
  release?(): Promise<void>;
}

async function openPlace({ databaseUrl, dataDir }: Config): Promise<Place> {
  if (databaseUrl) return { target: databaseUrl, description: `DATABASE_URL, ${describeTarget(databaseUrl)}` };
  if (!dataDir) {
    throw invalid(
      "STRATHON_AUTH_DATA_DIR",
      "this user has no home directory in which to store the embedded database. Set this variable, or DATABASE_URL",
    );
  }
  const { useEmbedded } = await import("../store/embedded/embedded.js");
  return { ...(await useEmbedded(dataDir)), description: `the embedded database in ${dataDir}` };
}

/** Runs `work` on the configured or the embedded database, as it is, and disconnects however the work ends. */
export async function withConnection<T>(config: Config, work: (connection: Connection) => Promise<T>): Promise<T> {
  const stopping = stopSignal(config);
  const { target, description, release } = await openPlace(config);
  let sql: Sql | undefined;
  try {
    sql = await connect(target);
    stopping.throwIfAborted();
    stopping.addEventListener("abort", () => sql?.end({ timeout: 0 }));
    return await work({ target, description, sql, stopping });
  } catch (error) {
    throw stopping.reason ?? error;
  } finally {
    await sql?.end({ timeout: 0.5 });
    await release?.();
  }
}

/** The same, but migrates the database first. `warn` is told when a migration has to wait. */
export function withDatabase<T>(
  config: Config,
  warn: (message: string) => void,
  work: (database: Database) => Promise<T>,
): Promise<T> {
  return withConnection(config, async (connection) =>
    work({ ...connection, applied: await migrate(connection.sql, undefined, warn) }),
  );
}
