#!/usr/bin/env node
import { Command } from "commander";
import { VERSION } from "../keys/version.js";
import { cleanEnvironment } from "../server/environment.js";
import { addAuditCommands } from "./commands/audit/index.js";
import { addDatabaseCommands } from "./commands/database.js";
import { addImportCommand } from "./commands/import.js";
import { addKeyCommands } from "./commands/keys/index.js";
import { addPeriodsCommand } from "./commands/periods.js";
import { addProjectCommands } from "./commands/projects/index.js";
import { addUsageCommand } from "./commands/usage.js";
import { EXIT_CODES_HELP, reportError } from "./exit-codes.js";
import { printable } from "./output/terminal.js";

// `process.env` itself is changed, because the client and the database driver read it directly.
Object.assign(process.env, cleanEnvironment(process.env));

const program = new Command("strathon-auth")
  .description("A central API-key service, and its command-line client.")
  .version(VERSION)
  .exitOverride()
  .configureOutput({ outputError: (text, write) => write(text.split("\n").map(printable).join("\n")) })
  .showHelpAfterError("(add --help for usage)")
  .addHelpText(
    "after",
    `
serve, migrate, bootstrap, import, backup and restore work directly on the
database: the one in DATABASE_URL, or else the embedded one.
The other commands call the service at STRATHON_ENDPOINT (default
http://localhost:4318), and authenticate with the key in STRATHON_API_KEY.

${EXIT_CODES_HELP}`,
  );

addDatabaseCommands(program);
addImportCommand(program);
addKeyCommands(program);
addProjectCommands(program);
addAuditCommands(program);
addUsageCommand(program);
addPeriodsCommand(program);

const exitCode = await program.parseAsync().then(() => process.exitCode, reportError);
// Exit explicitly, because a failed start can leave timers and sockets open. Flush any piped output first.
process.stdout.write("", () => process.exit(exitCode));
