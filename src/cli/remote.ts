import type { Command } from "commander";
import { createManagementClient, type ManagementClient } from "../client/management.js";
import { invalid } from "../keys/failure.js";
import { readVariable } from "../server/environment.js";

export interface ProjectOptions {
  project?: string;
}

export function readApiKey(): string {
  const apiKey = readVariable(process.env, "STRATHON_API_KEY");
  if (apiKey !== undefined) return apiKey;
  throw invalid("STRATHON_API_KEY", "is not set. `strathon-auth bootstrap` creates your first key");
}

/** HTTP/1.1, because it passes through any proxy. */
export function connect({ project }: ProjectOptions = {}, apiKey = readApiKey()): ManagementClient {
  // The client reads this variable itself. Reading it here first gives a clear error for stray quotes.
  readVariable(process.env, "STRATHON_ENDPOINT");
  return createManagementClient({ apiKey, project, httpVersion: "1.1" });
}

/** Declares a subcommand that calls a running service. */
export function remoteCommand(parent: Command, usage: string, description: string): Command {
  return parent
    .command(usage)
    .description(description)
    .option("--json", "print JSON, for scripts")
    .hook("preAction", () => {
      // It is not an error if the reader closes the pipe early, as `head` does.
      process.stdout.on("error", (error: NodeJS.ErrnoException) =>
        process.exit(error.code === "EPIPE" ? process.exitCode : 1),
      );
    });
}

/** Declares a remote subcommand that also takes `--project`. */
export function projectCommand(parent: Command, usage: string, description: string): Command {
  return remoteCommand(parent, usage, description).option(
    "--project <slug or id>",
    "the project to act in (default: your key's own); another project needs projects:admin",
  );
}

/** Follows `next_cursor` to the end. */
export async function* paginate<Page extends { nextCursor?: string | undefined }, Item>(
  read: (cursor: string) => Promise<Page>,
  itemsOf: (page: Page) => Item[],
): AsyncIterable<Item[]> {
  for (let cursor: string | undefined = ""; cursor !== undefined; ) {
    const page = await read(cursor);
    yield itemsOf(page);
    cursor = page.nextCursor;
  }
}

/** For commands that make many calls. It is low enough to leave some of a replica's connections to other callers. */
export const CONCURRENCY = { concurrency: 8 };
