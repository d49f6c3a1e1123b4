import { type Command, Option } from "commander";
import { type KeyUsage, KeyUsageSchema, UsageIntervalSchema } from "../../gen/strathon/auth/v1/usage_pb.js";
import { type Requests, requestsIn } from "../client/words.js";
import { checkInteger, checkTime } from "../keys/input.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { toTimestamp } from "../rpc/timestamps.js";
import { keyIdOf } from "./names.js";
import { duration, timestampIn } from "./options.js";
import { fieldColumn, type OutputOptions, printList } from "./output.js";
import { connect, type ProjectOptions, projectCommand } from "./remote.js";
import type { Column } from "./table.js";

const COUNTS = ["accepted", "forbidden", "limited", "cost"];
const BAR_WIDTH = 20;
/** Leaves room for a name in 80 columns. */
const SHORT_BAR_WIDTH = 10;
const USUAL_TOP = 10;

interface Options extends OutputOptions, ProjectOptions {
  key?: string;
  top?: number | true;
  interval?: string;
  since?: number;
  from?: string;
  to?: string;
}

/** Draws each row's requests to the scale of the busiest row, the refused ones lighter. Any at all get a mark. */
function barsFor(rows: Requests[], width = BAR_WIDTH): Column<Requests> {
  const most = Math.max(1, ...rows.map(requestsIn));
  const marks = (count: number): number => Math.ceil((count / most) * width);
  const text = (row: Requests): string =>
    "█".repeat(marks(Number(row.accepted))) + "░".repeat(marks(Number(row.forbidden + row.limited)));
  return { title: "", text };
}

async function showUsage({ key, top, interval, since, from, to, json, project }: Options): Promise<void> {
  const time = (flag: string, text?: string) => (text === undefined ? undefined : toTimestamp(checkTime(flag, text)));
  const period = {
    from: since === undefined ? time("--from", from) : timestampIn(-since),
    to: time("--to", to),
  };
  const client = connect({ project });
  if (top) {
    const { data } = await client.usage.listKeyUsage({ ...period, limit: top === true ? USUAL_TOP : top });
    const field = (name: string): Column<KeyUsage> => fieldColumn(KeyUsageSchema, name);
    const counts = COUNTS.map(field);
    const piped = [field("key_id"), field("key_prefix"), field("name"), ...counts, barsFor(data)];
    const name = { ...field("name"), kind: "free text" } as const;
    const terminal = [name, { ...field("key_prefix"), title: "PREFIX" }, ...counts, barsFor(data, SHORT_BAR_WIDTH)];
    await printList(KeyUsageSchema, [data], { piped, terminal }, { json });
  } else {
    const keyId = key === undefined ? undefined : await keyIdOf(client, key);
    const { data } = await client.usage.getUsage({ ...period, keyId, interval });
    const columns = [...["start", ...COUNTS].map((name) => fieldColumn(UsageIntervalSchema, name)), barsFor(data)];
    await printList(UsageIntervalSchema, [data], { piped: columns, terminal: columns }, { json });
  }
}

export function addUsageCommand(program: Command): void {
  const top = new Option("--top [count]", `the busiest keys, over whole UTC days (default: ${USUAL_TOP})`)
    .argParser((text) => checkInteger("--top", text, 1, MAX_PAGE))
    .conflicts(["key", "interval"]);
  projectCommand(program, "usage", "show the project's requests over time; needs api_keys:read")
    .option("--key <key>", "one key's, by its id, prefix or name")
    .addOption(top)
    .option("--interval <hour|day>", "the last 24 hours, or the last 30 days (default: hour)")
    .addOption(
      new Option("--since <duration>", "this far back, such as 7d").argParser(duration("--since")).conflicts("from"),
    )
    .option("--from <time>", "such as 2027-04-03; UTC unless it says otherwise")
    .option("--to <time>", "not included, but with --top its whole day is (default: now)")
    .action(showUsage);
}
