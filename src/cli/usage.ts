import { type Command, Option } from "commander";
import { KeyUsageSchema, UsageIntervalSchema } from "../../gen/strathon/auth/v1/usage_pb.js";
import { checkInteger, checkTime } from "../keys/input.js";
import { fromMillis } from "../keys/time.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { toTimestamp } from "../rpc/timestamps.js";
import { duration } from "./options.js";
import { type OutputOptions, printList } from "./output.js";
import { connect, remoteCommand } from "./remote.js";

const COUNTS = ["accepted", "forbidden", "limited", "cost"];
const BAR_WIDTH = 20;
const USUAL_TOP = 10;

interface Options extends OutputOptions {
  key?: string;
  top?: number | true;
  interval?: string;
  since?: number;
  from?: string;
  to?: string;
}

type Requests = Record<"accepted" | "forbidden" | "limited", number | bigint>;

function requestsIn({ accepted, forbidden, limited }: Requests): number {
  return Number(accepted) + Number(forbidden) + Number(limited);
}

/** Draws each row's requests to the scale of the busiest row, the refused ones lighter. Any at all get a mark. */
function barsFor(rows: Requests[]): (row: Record<string, unknown>) => string {
  const most = Math.max(1, ...rows.map(requestsIn));
  const marks = (count: number): number => Math.ceil((count / most) * BAR_WIDTH);
  return (row) => {
    const accepted = Number(row.accepted);
    return "█".repeat(marks(accepted)) + "░".repeat(marks(requestsIn(row as Requests) - accepted));
  };
}

async function showUsage({ key, top, interval, since, from, to, json }: Options): Promise<void> {
  const time = (flag: string, text?: string) => (text === undefined ? undefined : toTimestamp(checkTime(flag, text)));
  const period = {
    from: since === undefined ? time("--from", from) : toTimestamp(fromMillis(Date.now() - since)),
    to: time("--to", to),
  };
  const { usage } = connect();
  if (top) {
    const { data } = await usage.listKeyUsage({ ...period, limit: top === true ? USUAL_TOP : top });
    const columns = ["key_id", "key_prefix", "name", ...COUNTS];
    await printList(KeyUsageSchema, [data], columns, { json, bar: barsFor(data) });
  } else {
    const { data } = await usage.getUsage({ ...period, keyId: key, interval });
    await printList(UsageIntervalSchema, [data], ["start", ...COUNTS], { json, bar: barsFor(data) });
  }
}

export function addUsageCommand(program: Command): void {
  const top = new Option("--top [count]", `the busiest keys, over whole UTC days (default: ${USUAL_TOP})`)
    .argParser((text) => checkInteger("--top", text, 1, MAX_PAGE))
    .conflicts(["key", "interval"]);
  remoteCommand(program, "usage", "show the project's requests over time; needs api_keys:read")
    .option("--key <id>", "one key's, not the project's")
    .addOption(top)
    .option("--interval <hour|day>", "the last 24 hours, or the last 30 days (default: hour)")
    .addOption(
      new Option("--since <duration>", "this far back, such as 7d").argParser(duration("--since")).conflicts("from"),
    )
    .option("--from <time>", "such as 2027-04-03; UTC unless it says otherwise")
    .option("--to <time>", "not included, but with --top its whole day is (default: now)")
    .action(showUsage);
}
