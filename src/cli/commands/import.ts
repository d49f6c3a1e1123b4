import { SingleBar } from "cli-progress";
import type { Command } from "commander";
import { checkSlug } from "../../keys/input.js";
import { readConfig } from "../../server/config.js";
import { connect } from "../../store/connection/find.js";
import { readTarget } from "../../store/connection/target.js";
import { importFromReceiver } from "../../store/import/import.js";
import type { ImportReport } from "../../store/import/report.js";
import { pairs } from "../options/values.js";
import { note, print } from "../output/terminal.js";
import { withNamedDatabase } from "./database.js";

interface Options {
  from: string;
  dryRun?: boolean;
  allowEmpty?: boolean;
  slug?: [string, string][];
}

function summarise({ projects, keys, devKeyLeftOut }: ImportReport, dryRun: boolean): string[] {
  const counts = (of: object): string =>
    Object.entries(of)
      .map(([what, count]) => `${count} ${what}`)
      .join(", ");
  return [
    ...(dryRun ? ["Dry run: nothing was imported. A real run would end with:"] : []),
    `Projects: ${counts(projects)}`,
    `Keys: ${counts(keys)}`,
    ...(devKeyLeftOut ? ["The dev key was left out, because it is public."] : []),
  ];
}

async function runImport({ from, dryRun = false, allowEmpty = false, slug = [] }: Options): Promise<void> {
  const config = readConfig(process.env);
  const slugs = new Map(slug.map(([id, name]) => [id.toLowerCase(), checkSlug(name)]));
  const source = await connect(readTarget("--from", from, process.env));
  const bar = new SingleBar({ format: "[{bar}] {value}/{total} keys, {eta_formatted} left", linewrap: true });
  try {
    const report = await withNamedDatabase(config, ({ sql }) =>
      importFromReceiver(source, sql, {
        dryRun,
        allowEmpty,
        slugs,
        onNote: note,
        onProgress: (done, total) => (bar.isActive ? bar.update(done) : bar.start(total, done)),
      }),
    ).finally(() => bar.stop());
    await print(summarise(report, dryRun));
    if (report.projects.skipped + report.keys.skipped > 0) process.exitCode = 1;
  } finally {
    await source.end({ timeout: 0.5 });
  }
}

export function addImportCommand(program: Command): void {
  program
    .command("import")
    .description("copy projects and keys from a Strathon receiver's database; safe to repeat")
    .requiredOption("--from <url>", "the URL of the receiver's Postgres database, which is only read")
    .option("--dry-run", "show what would be imported, without importing it")
    .option("--allow-empty", "accept a source with no keys, and revoke every key imported from it earlier")
    .option(
      "--slug <project-id=slug>",
      "import a project under another slug, if its own is taken (repeatable)",
      pairs("--slug"),
    )
    .action(runImport);
}
