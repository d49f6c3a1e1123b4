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
  throw invalid("STRATHON_API_KEY", "is not set. `strathon-auth bootstrap` mints a first key");
}

/** HTTP/1.1, because it passes through any proxy. */
export function connect({ project }: ProjectOptions = {}, apiKey = readApiKey()): ManagementClient {
  // The client reads this one itself, but would not name stray quotes as the cause.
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
      // A reader that has seen enough, as `head` does, is no error.
      process.stdout.on("error", (error: NodeJS.ErrnoException) =>
        process.exit(error.code === "EPIPE" ? process.exitCode : 1),
      );
    });
}

/** The same, for one that acts in a project. */
export function projectCommand(parent: Command, usage: string, description: string): Command {
  return remoteCommand(parent, usage, description).option(
    "--project <slug or id>",
    "act in this project; any but your own needs projects:admin",
  );
}

/** Follows `next_cursor` to the end. */
export async function* pagesOf<Page extends { nextCursor?: string | undefined }, Item>(
  read: (cursor: string) => Promise<Page>,
  itemsOf: (page: Page) => Item[],
): AsyncIterable<Item[]> {
  for (let cursor: string | undefined = ""; cursor !== undefined; ) {
    const page = await read(cursor);
    yield itemsOf(page);
    cursor = page.nextCursor;
  }
}

/** For a command that makes many calls. It leaves some of a replica's connections to others. */
export const AT_ONCE = { concurrency: 8 };
