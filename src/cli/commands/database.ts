// The commands that work directly on the database, and need no running service.
import type { Command } from "commander";
import { type Config, readConfig } from "../../server/config.js";
import { type Database, withDatabase } from "../../server/database.js";
import { bootstrapKey } from "../../store/first-keys.js";
import { note, print } from "../output/terminal.js";
import { addBackupCommands } from "./backup.js";

const VARIABLES_HELP = `
Environment variables, with their defaults in brackets:
  DATABASE_URL                          a Postgres 15+ URL (embedded Postgres)
  STRATHON_MODE                         self-hosted or cloud (self-hosted)
  STRATHON_SEED_DEV_KEY                 create the public dev key (false)
  STRATHON_AUTH_DATA_DIR                the embedded database's directory
  STRATHON_AUTH_HOST                    the address to listen on (localhost)
  STRATHON_AUTH_PORT                    the port, or 0 for any free one (4318)
  STRATHON_AUTH_CONSOLE                 serve the web console at /console/ (true)
  STRATHON_AUTH_TLS_CERT_FILE           a PEM certificate (no TLS)
  STRATHON_AUTH_TLS_KEY_FILE            the certificate's private key
  STRATHON_AUTH_AUDIT_KEY_FILE          the key that signs checkpoints (none)
  STRATHON_AUTH_WEBHOOK_HOSTS           hosts that streams may post to (none)
  STRATHON_AUTH_DEFAULT_SCOPES          for keys created without scopes
                                        (traces:write,policies:read)
  STRATHON_AUTH_TRUSTED_PROXIES         proxies that may set X-Forwarded-For (none)
  STRATHON_AUTH_POOL_SIZE               connections for management calls (10)
  STRATHON_AUTH_CACHE_MB                memory for cached keys (100)
  STRATHON_AUTH_USAGE_DAYS              days to keep daily usage (90)
  STRATHON_AUTH_PERIOD_DAYS             days to keep closed periods (400)
  STRATHON_AUTH_DRAIN_SECONDS           time to serve on after a stop signal (0)
  STRATHON_AUTH_CONNECTION_AGE_SECONDS  time until a caller must reconnect (60)
  STRATHON_AUTH_METRICS_PORT            the port that serves /metrics (off)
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
    .description("run the service, after applying any pending migrations")
    .addHelpText("after", VARIABLES_HELP)
    .action(async () => {
      const config = readConfig(process.env);
      await (await import("../../server/serve.js")).serve(config);
    });

  program
    .command("migrate")
    .description("apply any pending migrations, then exit")
    .action(() =>
      withNamedDatabase(readConfig(process.env), async ({ applied }) =>
        note(applied.length > 0 ? `Applied ${applied.join(", ")}.` : "The database is up to date."),
      ),
    );

  program
    .command("bootstrap")
    .description("create a key with every scope directly in the database, as your first key or if you are locked out")
    .option("--project <slug>", "the project to create the key in", "default")
    .action(({ project }: { project: string }) =>
      withNamedDatabase(readConfig(process.env), async ({ sql }) => print([await bootstrapKey(sql, project)])),
    );

  addBackupCommands(program);
}
