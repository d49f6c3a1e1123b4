import { invalid } from "../keys/failure.js";
import { checkText, checkTime, isUuid } from "../keys/input.js";
import { quote } from "../keys/token.js";
import type { Condition } from "../store/audit.js";

const MAX_CLAUSES = 10;
const CLAUSE = /^(\w+)\s+(\w+)\s+(?:"([^"]*)"|'([^']*)')(?:$|\s+and\s+(?=\S))/i;

function toCondition(column: string, operator: string, value: string): Condition {
  if (column === "occurred_at") {
    if (operator === "ge" || operator === "lt") return { column, operator, value: checkTime("filter", value) };
    throw invalid("filter", "occurred_at takes ge or lt");
  }
  if (column !== "action" && column !== "resource_id" && column !== "actor_id") {
    throw invalid("filter", `${quote(column)} is not action, resource_id, actor_id or occurred_at`);
  }
  if (operator !== "eq") throw invalid("filter", `${column} takes eq`);
  return { column, operator, value: isUuid(value) ? value.toLowerCase() : value };
}

/** Reads `action eq "api_key.revoke" and occurred_at ge "2026-01-01"`. */
export function parseFilter(filter: string): Condition[] {
  const conditions: Condition[] = [];
  for (let rest = checkText("filter", filter).trim(); rest !== ""; ) {
    const [clause, column = "", operator = "", doubleQuoted, singleQuoted = ""] = CLAUSE.exec(rest) ?? [];
    if (!clause) throw invalid("filter", `expected <field> <operator> "<value>", joined by "and", at ${quote(rest)}`);
    if (conditions.length === MAX_CLAUSES) throw invalid("filter", `at most ${MAX_CLAUSES} clauses`);
    conditions.push(toCondition(column.toLowerCase(), operator.toLowerCase(), doubleQuoted ?? singleQuoted));
    rest = rest.slice(clause.length);
  }
  return conditions;
}
