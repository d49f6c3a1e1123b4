// The flags that set limits, on keys and on projects.
import { type Command, Option } from "commander";
import { invalid } from "../../keys/failure.js";
import { amountProblem, checkPer, PERS, type Per } from "../../keys/limits.js";
import { quote } from "../../keys/token.js";

const SHORT: Record<string, Per> = {
  s: "second",
  sec: "second",
  m: "minute",
  min: "minute",
  h: "hour",
  d: "day",
  w: "week",
  mo: "month",
};

export interface LimitOptions {
  limit?: { amount: bigint; per: Per }[];
  clearLimits?: boolean;
}

/** Takes the same short forms as `--limit`. */
export function parsePer(name: string, text: string, choices: readonly Per[] = PERS): Per {
  const unit = text.trim().toLowerCase();
  return choices.find((known) => known === unit || known === SHORT[unit]) ?? checkPer(name, text, choices);
}

function parseLimit(text: string): { amount: bigint; per: Per } {
  const [, digits = "", unit = ""] = /^(\d[\d_]*) ?\/ ?([a-z]+)$/.exec(text.trim().toLowerCase()) ?? [];
  const per = PERS.find((known) => known === unit || known === SHORT[unit]);
  if (!per) throw invalid("--limit", `${quote(text)} is not a limit such as 100/s, 1000000/month or 5000/total`);
  const amount = Number(digits.replaceAll("_", ""));
  const problem = amountProblem("--limit", amount);
  if (problem) throw problem;
  return { amount: BigInt(amount), per };
}

export function withLimits(command: Command): Command {
  return command.option(
    "--limit <amount/per>",
    "a limit such as 100/s; per is second, minute, hour, day, week, month or total (repeatable)",
    (text, earlier: LimitOptions["limit"] = []) => [...earlier, parseLimit(text)],
  );
}

export function clearLimitsOption(): Option {
  return new Option("--clear-limits", "remove all limits").conflicts("limit");
}
