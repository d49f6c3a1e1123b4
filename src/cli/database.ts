// The commands that work straight on the database.
import type { Command } from "commander";
import { type Config, readConfig } from "../server/config.js";
import { type Database, withDatabase } from "../server/database.js";
import { bootstrapKey } from "../store/first-keys.js";
import { note, print } from "./terminal.js";

/** Says first which database it is: a wrong setting can lead to a new one, whose keys work nowhere else. */
export function withNamedDatabase<T>(config: Config, work: (database: Database) => Promise<T>): Promise<T> {
  return withDatabase(config, (database) => {
    const isNew = database.applied[0]?.startsWith("0001_");
    note(`Using ${database.description}.${isNew ? " It is new, and holds no earlier keys." : ""}`);
    return work(database);
  });
}

export function addDatabaseCommands(program: Command): void {
  program
    .command("serve")
    .description("migrate, seed the dev key if asked, and listen")
    .action(async () => {
      const config = readConfig(process.env);
      await (await import("../server/serve.js")).serve(config);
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
