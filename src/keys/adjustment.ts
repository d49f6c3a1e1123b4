// A top-up, a refund or a late charge on one limit.
import { invalid } from "./failure.js";
import { checkPer, type Per } from "./limits.js";

const MAX = Number.MAX_SAFE_INTEGER;

export interface Adjustment {
  per: Per;
  field: "add_amount" | "add_used";
  change: number;
}

export function checkAdjustment(given: {
  per: string;
  addAmount?: bigint | undefined;
  addUsed?: bigint | undefined;
}): Adjustment {
  const { addAmount, addUsed } = given;
  const per = checkPer("per", given.per);
  if ((addAmount === undefined) === (addUsed === undefined))
    throw invalid("add_amount", "set either this or add_used, but not both");
  const field = addAmount === undefined ? "add_used" : "add_amount";
  const change = Number(addAmount ?? addUsed);
  if (!Number.isSafeInteger(change)) throw invalid(field, `must be from -${MAX} to ${MAX}`);
  return { per, field, change };
}

/**
 * Returns `result`, which is the limit's amount or its used count after the adjustment. Throws if it is out of bounds.
 */
export function checkResult({ field, change }: Adjustment, result: number): number {
  const what = field === "add_amount" ? "the amount" : "what is used";
  if (result < 0) throw invalid(field, `would take ${what} below 0, since it is ${result - change}`);
  if (result > MAX) throw invalid(field, `would take ${what} above ${MAX}`);
  return result;
}

/** Whether the adjustment lets the key spend more: it raises the amount, or lowers the used count. */
export function allowsMoreSpending({ field, change }: Adjustment): boolean {
  return field === "add_amount" ? change > 0 : change < 0;
}
