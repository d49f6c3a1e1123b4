import { type Command, Option } from "commander";
import {
  type KeyUsage,
  KeyUsageSchema,
  type ProjectUsage,
  ProjectUsageSchema,
  UsageIntervalSchema,
} from "../../../gen/strathon/auth/v1/usage_pb.js";
import { type Requests, requestsIn } from "../../client/display-text.js";
import type { ManagementClient } from "../../client/management.js";
import { invalid } from "../../keys/failure.js";
import { checkInteger } from "../../keys/input.js";
import { MAX_PAGE } from "../../rpc/paging.js";
import { resolveKeyId } from "../options/resolve-id.js";
import { type RangeOptions, rangeOf, withRange } from "../options/values.js";
import { csvOption, printCsv } from "../output/csv.js";
import { fieldColumn, type OutputOptions, printList } from "../output/print.js";
import type { Column } from "../output/table.js";
import { connect, type ProjectOptions, paginate, projectCommand } from "../remote.js";

const COUNTS = ["accepted", "forbidden", "limited", "cost"];
const BAR_WIDTH = 20;
/** Leaves room for a name in 80 columns. */
const SHORT_BAR_WIDTH = 10;
const DEFAULT_TOP = 10;

interface Options extends OutputOptions, ProjectOptions, RangeOptions {
  key?: string;
  top?: number | true;
  interval?: string;
  allProjects?: boolean;
  csv?: boolean;
}

/**
 * Draws each row's requests as a bar, scaled to the busiest row, with refused requests in a lighter shade. Any count
 * above zero gets at least one mark.
 */
function barsFor(rows: Requests[], width = BAR_WIDTH): Column<Requests> {
  const most = Math.max(1, ...rows.map(requestsIn));
  const marks = (count: number): number => Math.ceil((count / most) * width);
  const text = (row: Requests): string =>
    "█".repeat(marks(Number(row.accepted))) + "░".repeat(marks(Number(row.forbidden + row.limited)));
  return { title: "", text };
}

function countOf(top: number | true): number {
  return top === true ? DEFAULT_TOP : top;
}

async function showIntervals(client: ManagementClient, options: Options): Promise<void> {
  const keyId = options.key === undefined ? undefined : await resolveKeyId(client, options.key);
  const filters = { ...rangeOf(options), interval: options.interval };
  if (options.csv) return printCsv("/v1/usage", { ...filters, key_id: keyId }, options);
  const { data } = await client.usage.getUsage({ ...filters, keyId });
  const columns = [...["start", ...COUNTS].map((name) => fieldColumn(UsageIntervalSchema, name)), barsFor(data)];
  await printList(UsageIntervalSchema, [data], { piped: columns, terminal: columns }, options);
}

async function showKeys({ usage }: ManagementClient, limit: number, options: Options): Promise<void> {
  if (options.csv) return printCsv("/v1/usage/keys", rangeOf(options), options);
  const { data } = await usage.listKeyUsage({ ...rangeOf(options), limit });
  const field = (name: string): Column<KeyUsage> => fieldColumn(KeyUsageSchema, name);
  const counts = COUNTS.map(field);
  const piped = [field("key_id"), field("key_prefix"), field("name"), ...counts, barsFor(data)];
  const name = { ...field("name"), kind: "free text" } as const;
  const terminal = [name, { ...field("key_prefix"), title: "PREFIX" }, ...counts, barsFor(data, SHORT_BAR_WIDTH)];
  await printList(KeyUsageSchema, [data], { piped, terminal }, options);
}

async function showProjects({ usage }: ManagementClient, options: Options): Promise<void> {
  const { top } = options;
  const range = rangeOf(options);
  if (options.csv) return printCsv("/v1/usage/projects", range, options);
  const pages = top
    ? [(await usage.listProjectUsage({ ...range, limit: countOf(top) })).data]
    : paginate(
        (cursor) => usage.listProjectUsage({ ...range, limit: MAX_PAGE, cursor }),
        ({ data }) => data,
      );
  const field = (name: string): Column<ProjectUsage> => fieldColumn(ProjectUsageSchema, name);
  const piped = ["project_id", "project_slug", ...COUNTS, "name"].map(field);
  const terminal: Column<ProjectUsage>[] = [
    { ...field("name"), kind: "free text" },
    { ...field("project_slug"), title: "SLUG", kind: "free text" },
    ...COUNTS.map(field),
  ];
  await printList(ProjectUsageSchema, pages, { piped, terminal }, options);
}

function showUsage(options: Options): Promise<void> {
  const { top, csv, allProjects } = options;
  if (csv && typeof top === "number") throw invalid("--top", "takes no count with --csv, which gives every row");
  const client = connect(options);
  if (allProjects) return showProjects(client, options);
  return top ? showKeys(client, countOf(top), options) : showIntervals(client, options);
}

export function addUsageCommand(program: Command): void {
  const top = new Option(
    "--top [count]",
    `show the busiest keys or projects, counted over whole UTC days (default: ${DEFAULT_TOP})`,
  )
    .argParser((text) => checkInteger("--top", text, 1, MAX_PAGE))
    .conflicts(["key", "interval"]);
  const allProjects = new Option(
    "--all-projects",
    "show one row for each project, counted over whole UTC days; needs projects:admin",
  );
  const command = projectCommand(program, "usage", "show the project's requests over time; needs api_keys:read")
    .option("--key <key>", "show only this key, given by its id, prefix or name")
    .addOption(top)
    .addOption(allProjects.conflicts(["key", "interval", "project"]))
    .option("--interval <hour|day|month>", "the time that one row covers, in UTC (default: hour)");
  withRange(command, "end just before this time (default: now); for the --top keys, its whole day is included")
    .addOption(csvOption())
    .action(showUsage);
}
