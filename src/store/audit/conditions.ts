// Translates a parsed audit filter into SQL. Only the values are the caller's own text, and they are sent as
// parameters.
import type { Fragment, ISql } from "postgres";
import type { Micros } from "../../keys/time.js";

export const FIELDS = [
  "id",
  "action",
  "action_category",
  "outcome",
  "actor_id",
  "actor_type",
  "resource_type",
  "resource_id",
  "request_id",
  "source_ip",
  "occurred_at",
] as const;
export const ORDERINGS = ["eq", "ne", "gt", "ge", "lt", "le"] as const;
export const OPERATORS = [...ORDERINGS, "co", "sw", "ew"] as const;

export interface Comparison {
  operator: (typeof OPERATORS)[number];
  field: (typeof FIELDS)[number];
  value: string | Micros;
}

export type Filter = Comparison | { operator: "and" | "or" | "not"; parts: Filter[] };

function columnOf(sql: ISql, field: Comparison["field"]): Fragment {
  if (field === "occurred_at") return sql`occurred_at`;
  if (field === "outcome") return sql`'allow' collate "C"`;
  return sql`${sql(field === "action_category" ? "resource_type" : field)}::text collate "C"`;
}

function compare(sql: ISql, { operator, field, value }: Comparison): Fragment {
  const column = columnOf(sql, field);
  const given = field === "occurred_at" ? sql`${value}::timestamptz` : sql`${value}::text`;
  return {
    eq: sql`${column} = ${given}`,
    ne: sql`${column} is distinct from ${given}`,
    gt: sql`${column} > ${given}`,
    ge: sql`${column} >= ${given}`,
    lt: sql`${column} < ${given}`,
    le: sql`${column} <= ${given}`,
    co: sql`strpos(${column}, ${given}) > 0`,
    sw: sql`starts_with(${column}, ${given})`,
    ew: sql`starts_with(reverse(${column}), reverse(${given}))`,
  }[operator];
}

/** A null field satisfies only `ne`. Unlike in SQL, `not` matches exactly the rows that its operand does not match. */
export function conditionOf(sql: ISql, filter: Filter): Fragment {
  if (!("parts" in filter)) return compare(sql, filter);
  const joined = (filter.operator === "or" ? sql`or` : sql`and`).join(
    filter.parts.map((part) => conditionOf(sql, part)),
  );
  return filter.operator === "not" ? sql`((${joined}) is not true)` : sql`(${joined})`;
}
