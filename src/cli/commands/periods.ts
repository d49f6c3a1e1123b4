import type { Command } from "commander";
import { Option } from "commander";
import { type Period, PeriodSchema } from "../../../gen/strathon/auth/v1/usage_pb.js";
import { PERIOD_PERS } from "../../keys/limits.js";
import { MAX_PAGE } from "../../rpc/paging.js";
import { parsePer } from "../options/limits.js";
import { resolveKeyId } from "../options/resolve-id.js";
import { type RangeOptions, rangeOf, withRange } from "../options/values.js";
import { csvOption, printCsv } from "../output/csv.js";
import { fieldColumn, type OutputOptions, printList, type Views } from "../output/print.js";
import type { Column } from "../output/table.js";
import { connect, type ProjectOptions, paginate, projectCommand } from "../remote.js";

interface Options extends OutputOptions, ProjectOptions, RangeOptions {
  key?: string;
  per?: string;
  allProjects?: boolean;
  csv?: boolean;
}

function viewsOf(allProjects = false): Views<Period> {
  const field = (name: string): Column<Period> => fieldColumn(PeriodSchema, name);
  const project = { ...field("project_slug"), title: "PROJECT", kind: "free text" } as const;
  const state: Column<Period> = { title: "STATE", text: ({ closed }) => (closed ? "closed" : "open") };
  return {
    piped: PeriodSchema.fields.map(({ name }) => field(name)),
    terminal: [
      ...(allProjects ? [project] : []),
      ...["per", "start", "used", "amount"].map(field),
      state,
      field("end"),
    ],
  };
}

async function listPeriods(options: Options): Promise<void> {
  const { key, per, allProjects } = options;
  const client = connect(options);
  const keyId = key === undefined ? undefined : await resolveKeyId(client, key);
  const filters = { per, ...rangeOf(options) };
  if (options.csv)
    return printCsv("/v1/usage/periods", { ...filters, key_id: keyId, all_projects: allProjects }, options);
  const pages = paginate(
    (cursor) => client.usage.listPeriods({ ...filters, keyId, allProjects, limit: MAX_PAGE, cursor }),
    ({ data }) => data,
  );
  await printList(PeriodSchema, pages, viewsOf(allProjects), options);
}

export function addPeriodsCommand(program: Command): void {
  const allProjects = new Option(
    "--all-projects",
    "list the periods of all projects, including deleted ones; needs projects:admin",
  );
  const command = projectCommand(
    program,
    "periods",
    "list how much of a limit was used in each day, week or month, newest first",
  )
    .option("--key <key>", "list the periods of this key's own limits instead of the project's")
    .option("--per <day|week|month>", "only periods of this length", (text) => parsePer("--per", text, PERIOD_PERS))
    .addOption(allProjects.conflicts(["key", "project"]));
  withRange(command, "only periods that start before this time").addOption(csvOption()).action(listPeriods);
}
