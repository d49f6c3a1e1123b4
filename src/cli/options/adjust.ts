// The code that `keys adjust` and `projects adjust` share.
import { hash } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import type { Timestamp } from "@bufbuild/protobuf/wkt";
import { type CallOptions, Code, ConnectError } from "@connectrpc/connect";
import { type Command, Option } from "commander";
import { LimitUseSchema } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { invalid, notFound } from "../../keys/failure.js";
import { perText } from "../../keys/limits.js";
import { quote } from "../../keys/token.js";
import { type OutputOptions, printOne } from "../output/print.js";
import { note } from "../output/terminal.js";
import { type IdempotencyOptions, idempotencyOption, idempotentCall } from "./idempotency.js";
import { parsePer } from "./limits.js";

const MAX = Number.MAX_SAFE_INTEGER;
const RESET_ATTEMPTS = 5;

interface Change {
  addAmount?: bigint | undefined;
  addUsed?: bigint | undefined;
}

export interface AdjustOptions extends Change, IdempotencyOptions, OutputOptions {
  reset?: boolean;
}

interface LimitUse {
  amount: bigint;
  per: string;
  used: bigint;
  resetsAt?: Timestamp | undefined;
}

/** A key or a project. */
export interface LimitOwner {
  /** The key's id or the project's slug. */
  id: string;
  read(): Promise<{ limitsUsed: LimitUse[] }>;
  adjust(request: Change & { per: string }, options: CallOptions): Promise<{ limitUse?: LimitUse | undefined }>;
}

function signedInteger(flag: string): (text: string) => bigint {
  return (text) => {
    const value = /^[+-]?\d[\d_]*$/.test(text.trim()) ? Number(text.replaceAll("_", "")) : Number.NaN;
    if (Number.isSafeInteger(value)) return BigInt(value);
    throw invalid(flag, `${quote(text)} is not a whole number from -${MAX} to ${MAX}`);
  };
}

export function withAdjustment(command: Command): Command {
  const addUsed = new Option(
    "--add-used <number>",
    "add to what is used: negative for a refund, positive for a late charge",
  );
  return command
    .option(
      "--add-amount <number>",
      "add to the limit's amount: positive for a top-up, negative to lower it",
      signedInteger("--add-amount"),
    )
    .addOption(addUsed.argParser(signedInteger("--add-used")).conflicts("addAmount"))
    .addOption(new Option("--reset", "refund everything that is used").conflicts(["addAmount", "addUsed"]))
    .addOption(idempotencyOption("a retry with the same text changes nothing"));
}

async function readUse(owner: LimitOwner, per: string): Promise<LimitUse> {
  const use = (await owner.read()).limitsUsed.find((each) => each.per === per);
  if (!use) throw notFound(`limit ${perText(per)}`);
  return use;
}

async function reset(owner: LimitOwner, per: string, idempotencyKey?: string): Promise<LimitUse | undefined> {
  // A retry reads a different `used`, so the service rejects it as another request with the same idempotency key. This
  // derived key is used only for resets of this limit, so that rejection proves that the reset has been done.
  const resetKey = idempotencyKey && hash("sha256", JSON.stringify(["reset", owner.id, per, idempotencyKey]));
  for (let attempt = 1; ; attempt++) {
    const use = await readUse(owner, per);
    try {
      return (await owner.adjust({ per, addUsed: -use.used }, idempotentCall(resetKey))).limitUse;
    } catch (error) {
      const { code } = ConnectError.from(error);
      if (code === Code.AlreadyExists) {
        note("This --idempotency-key has already reset the limit, so nothing was changed.");
        return use;
      }
      // The refund is too large if `used` has dropped since it was read, as it does when reserved permits are returned.
      if (code !== Code.InvalidArgument) throw error;
      if (attempt === RESET_ATTEMPTS)
        throw new Error("--reset: the used amount dropped during every attempt. Nothing was changed; try again");
    }
  }
}

export async function adjustLimit(owner: LimitOwner, perArgument: string, options: AdjustOptions): Promise<void> {
  const { addAmount, addUsed, idempotencyKey } = options;
  const per = parsePer("per", perArgument);
  if (addAmount === undefined && addUsed === undefined && !options.reset) {
    throw invalid("nothing to change", "give --add-amount, --add-used or --reset");
  }
  const use = options.reset
    ? await reset(owner, per, idempotencyKey)
    : (await owner.adjust({ per, addAmount, addUsed }, idempotentCall(idempotencyKey))).limitUse;
  const { amount, used, resetsAt } = use ?? {};
  await printOne(LimitUseSchema, create(LimitUseSchema, { amount, per, used, resetsAt }), options);
}
