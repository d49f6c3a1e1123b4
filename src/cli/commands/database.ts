// The commands that work straight on the database.
import type { Command } from "commander";
import { type Config, readConfig } from "../../server/config.js";
import { type Database, withDatabase } from "../../server/database.js";
import { bootstrapKey } from "../../store/first-keys.js";
import { note, print } from "../output/terminal.js";

const VARIABLES_HELP = `
Variables, with their defaults:
  DATABASE_URL                          Postgres 15 or later (an embedded one)
  STRATHON_MODE                         self-hosted or cloud (self-hosted)
  STRATHON_SEED_DEV_KEY                 seed the public dev key (false)
  STRATHON_AUTH_DATA_DIR                holds the embedded database
  STRATHON_AUTH_HOST                    where to listen (localhost)
  STRATHON_AUTH_PORT                    0 picks a free one (4318)
  STRATHON_AUTH_CONSOLE                 serve the web console at /console/ (true)
  STRATHON_AUTH_TLS_CERT_FILE           a PEM certificate (no TLS)
  STRATHON_AUTH_TLS_KEY_FILE            its key
  STRATHON_AUTH_AUDIT_KEY_FILE          signs audit checkpoints (no signing)
  STRATHON_AUTH_WEBHOOK_HOSTS           where streams may post (nowhere)
  STRATHON_AUTH_DEFAULT_SCOPES          (traces:write,policies:read)
  STRATHON_AUTH_TRUSTED_PROXIES         whose X-Forwarded-For counts (none)
  STRATHON_AUTH_POOL_SIZE               connections for management calls (10)
  STRATHON_AUTH_CACHE_MB                memory for kept keys (100)
  STRATHON_AUTH_USAGE_DAYS              how long daily usage is kept (90)
  STRATHON_AUTH_PERIOD_DAYS             how long closed periods are kept (400)
  STRATHON_AUTH_DRAIN_SECONDS           serving after a signal to stop (0)
  STRATHON_AUTH_CONNECTION_AGE_SECONDS  until a caller must reconnect (60)
  STRATHON_AUTH_METRICS_PORT            serves /metrics (off)
  STRATHON_AUTH_LOG_LEVEL               debug, info, warn, error, silent (info)`;

/** Says first which database it is: a wrong setting can lead to a new one, whose keys work nowhere else. */
export function withNamedDatabase<T>(config: Config, work: (database: Database) => Promise<T>): Promise<T> {
  return withDatabase(config, note, (database) => {
    const isNew = database.applied[0]?.startsWith("0001_");
    note(`Using ${database.description}.${isNew ? " It is new, and holds no earlier keys." : ""}`);
    return work(database);
  });
}

export function addDatabaseCommands(program: Command): void {
  program
    .command("serve")
    .description("migrate, seed the dev key if asked, and listen")
    .addHelpText("after", VARIABLES_HELP)
    .action(async () => {
      const config = readConfig(process.env);
      await (await import("../../server/serve.js")).serve(config);
    });

  program
    .command("migrate")
    .description("apply the migrations and do nothing else")
    .action(() =>
      withNamedDatabase(readConfig(process.env), async ({ applied }) =>
        note(applied.length > 0 ? `Applied ${applied.join(", ")}.` : "The database is up to date."),
      ),
    );

  program
    .command("bootstrap")
    .description("mint a * key straight in the database: the first key, or the way back from a lock-out")
    .option("--project <slug>", "the key's project", "default")
    .action(({ project }: { project: string }) =>
      withNamedDatabase(readConfig(process.env), async ({ sql }) => print([await bootstrapKey(sql, project)])),
    );
}
