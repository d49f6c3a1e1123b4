import type { Sql } from "postgres";
import { connect } from "../store/connect.js";
import { migrate } from "../store/migrate.js";
import type { Config } from "./config.js";

export interface Database {
  url: string;
  /** A small pool with no time limits. */
  sql: Sql;
  /** The migrations that this start applied. */
  applied: string[];
}

/** Runs `work` on the configured or the embedded database, migrated, and lets go of it afterwards. */
export async function withDatabase<T>(config: Config, work: (database: Database) => Promise<T>): Promise<T> {
  const { url, release } = config.databaseUrl
    ? { url: config.databaseUrl, release: undefined }
    : await (await import("../store/embedded/embedded.js")).useEmbedded(config.dataDir);
  let sql: Sql | undefined;
  try {
    sql = await connect("DATABASE_URL", url);
    return await work({ url, sql, applied: await migrate(sql) });
  } finally {
    await sql?.end({ timeout: 0.5 });
    await release?.();
  }
}
