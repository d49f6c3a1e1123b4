// Parsers for the values of flags.
import { type Timestamp, timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type Command, Option } from "commander";
import { invalid } from "../../keys/failure.js";
import { checkMetadata, checkTime } from "../../keys/input.js";
import { quote } from "../../keys/token.js";
import { toTimestamp } from "../../rpc/timestamps.js";

const UNIT_MS: Record<string, number> = {
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000,
  w: 604_800_000,
  y: 31_536_000_000,
};

/** Reads `90d` or `1.5h` as milliseconds. */
export function duration(flag: string): (text: string) => number {
  return (text) => {
    const [, amount, unit = ""] = /^(\d{1,9}(?:\.\d+)?) ?([smhdwy])$/.exec(text.trim()) ?? [];
    const ms = text.trim() === "0" ? 0 : Number(amount) * (UNIT_MS[unit] ?? Number.NaN);
    if (ms <= 1000 * 31_536_000_000) return ms;
    throw invalid(flag, `${quote(text)} is not a duration such as 45s, 30m, 12h, 30d, 2w or 1y`);
  };
}

/** For a flag that may be repeated, or given a comma-separated list. */
export function list(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",").map((item) => item.trim())];
}

/** For a repeated `name=value` flag. */
export function pairs(flag: string): (text: string, earlier?: [string, string][]) => [string, string][] {
  return (text, earlier = []) => {
    const mark = text.indexOf("=");
    if (mark < 1) throw invalid(flag, `${quote(text)} has no "=" after a name`);
    return [...earlier, [text.slice(0, mark), text.slice(mark + 1)]];
  };
}

export interface MetadataOptions {
  metadata?: [string, string][];
  clearMetadata?: boolean;
}

export function metadataOf({ metadata }: MetadataOptions): Record<string, string> | undefined {
  return metadata && checkMetadata(Object.fromEntries(metadata));
}

export function time(flag: string): (text: string) => Timestamp | undefined {
  return (text) => toTimestamp(checkTime(flag, text));
}

/** Returns the time `ms` from now, which may be negative. It stops at 1970, since no key is older. */
export function timestampIn(ms: number): Timestamp {
  return timestampFromMs(Math.round(Math.max(0, Date.now() + ms)));
}

export interface RangeOptions {
  since?: number;
  from?: Timestamp;
  to?: Timestamp;
}

export function withRange(command: Command, toHelp: string): Command {
  return command
    .addOption(
      new Option("--since <duration>", "start this long ago, such as 7d")
        .argParser(duration("--since"))
        .conflicts("from"),
    )
    .option("--from <time>", "start at this time, such as 2027-04-03 (UTC unless it has an offset)", time("--from"))
    .option("--to <time>", toHelp, time("--to"));
}

export function rangeOf({ since, from, to }: RangeOptions): Record<"from" | "to", Timestamp | undefined> {
  return { from: since === undefined ? from : timestampIn(-since), to };
}

export interface ExpiryOptions {
  expiresIn?: number;
  expiresAt?: string;
}

export function withExpiry(command: Command): Command {
  return command
    .option(
      "--expires-in <duration>",
      "how long from now the key expires, such as 12h or 30d",
      duration("--expires-in"),
    )
    .addOption(
      new Option(
        "--expires-at <time>",
        "when the key expires, such as 2027-04-03 (UTC unless it has an offset)",
      ).conflicts("expiresIn"),
    );
}

export function expiryOf({ expiresIn, expiresAt }: ExpiryOptions): Timestamp | undefined {
  if (expiresIn !== undefined) return timestampIn(expiresIn);
  return expiresAt === undefined ? undefined : toTimestamp(checkTime("--expires-at", expiresAt));
}

/** Builds an update mask from the fields whose flags were given. */
export function updateMaskOf(given: Record<string, unknown>): { paths: string[] } {
  return { paths: Object.keys(given).filter((path) => given[path] !== undefined) };
}
