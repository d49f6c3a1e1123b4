// Rate limits, quotas and credits, as an operator sets them.
import { type Failure, invalid } from "./failure.js";
import { quote } from "./token.js";

export const PERS = ["second", "minute", "hour", "day", "month", "total"] as const;

/** A limit is near when this much of it is used. */
export const NEAR_PERCENT = 80;

export type Per = (typeof PERS)[number];

export interface Limit {
  amount: number;
  per: Per;
}

/** What is wrong with an amount or a cost, if anything. */
export function amountProblem(field: string, amount: unknown): Failure | undefined {
  if (Number.isSafeInteger(amount) && Number(amount) >= 0) return undefined;
  return invalid(field, `must be a whole number from 0 to ${Number.MAX_SAFE_INTEGER}`);
}

export function checkLimits(given: readonly { amount: bigint; per: string }[]): Limit[] {
  return given.map((limit, index) => {
    const amount = Number(limit.amount);
    const problem = amountProblem(`limits[${index}].amount`, amount);
    if (problem) throw problem;
    const per = PERS.find((known) => known === limit.per);
    if (!per) throw invalid(`limits[${index}].per`, `${quote(limit.per)} is not one of ${PERS.join(", ")}`);
    if (given.findIndex((other) => other.per === per) < index) {
      throw invalid(`limits[${index}].per`, `"${per}" is given more than once`);
    }
    return { amount, per };
  });
}

/** Whether any limit is raised or gone. */
export function isLoosened(before: readonly Limit[], after: readonly Limit[]): boolean {
  return before.some((old) => !after.some(({ amount, per }) => per === old.per && amount <= old.amount));
}

export function perText(per: string): string {
  return per === "total" ? "in total" : `per ${per}`;
}

export function describeLimit({ amount, per }: Limit): string {
  return `${amount} ${perText(per)}`;
}

/** As tables and the audit log hold them. */
export function limitsOrNull(limits: Limit[]): Limit[] | null {
  return limits.length > 0 ? limits : null;
}
