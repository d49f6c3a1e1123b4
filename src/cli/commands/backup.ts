import { SingleBar } from "cli-progress";
import type { Command } from "commander";
import type { Sql } from "postgres";
import { type Config, readConfig } from "../../server/config.js";
import { withConnection } from "../../server/database.js";
import { backUp } from "../../store/backup/backup.js";
import { type OnProgress, totalRows } from "../../store/backup/format.js";
import { withBackupFile } from "../../store/backup/read-file.js";
import { restore } from "../../store/backup/restore.js";
import { note } from "../output/terminal.js";

const WHICH_DATABASE = `
The command uses the Postgres in DATABASE_URL. If that is not set, it uses the
embedded database in STRATHON_AUTH_DATA_DIR.`;

/** Names the database, without migrating it, and shows progress: a bar on a terminal, and else a line every 5 s. */
function copying<T>(config: Config, copy: (sql: Sql, onProgress: OnProgress) => Promise<T>): Promise<T> {
  return withConnection(config, ({ sql, description }) => {
    note(`Using ${description}.`);
    const bar = new SingleBar({
      format: "[{bar}] {value}/{total} rows",
      linewrap: true,
      noTTYOutput: true,
      notTTYSchedule: 5000,
    });
    return copy(sql, (done, total) => (bar.isActive ? bar.update(done) : bar.start(total, done))).finally(() =>
      bar.stop(),
    );
  });
}

async function runBackup(file: string): Promise<void> {
  const header = await copying(readConfig(process.env), (sql, onProgress) => backUp(sql, file, onProgress));
  note(`Backed up ${totalRows(header)} rows to ${file}.`);
}

function runRestore(file: string): Promise<void> {
  const config = readConfig(process.env);
  return withBackupFile(file, async (backup) => {
    const { rows, skippedTables } = await copying(config, (sql, onProgress) => restore(sql, backup, onProgress));
    for (const name of skippedTables) note(`Skipped the table ${name}, which is not one of strathon-auth's own.`);
    note(`Restored ${rows} rows from ${file}, as they were at ${backup.header.takenAt}.`);
    note("Any key that was revoked after that time works again. Revoke those keys before you admit traffic.");
    note("Webhook streams resume as they were then. Review them before you set STRATHON_AUTH_WEBHOOK_HOSTS.");
  });
}

export function addBackupCommands(program: Command): void {
  program
    .command("backup")
    .description("write a consistent snapshot of the database to a file; the service can keep running")
    .argument("<file>", "the file to write; an existing one is replaced once the backup is complete")
    .addHelpText("after", WHICH_DATABASE)
    .action(runBackup);

  program
    .command("restore")
    .description("load a backup into a database that has no strathon-auth tables yet")
    .argument("<file>", "a file that the backup command wrote")
    .addHelpText("after", WHICH_DATABASE)
    .action(runRestore);
}
