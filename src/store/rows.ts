import type { Fragment, ISql } from "postgres";

/** Rows, keyed by column name, as one parameter that reads as a table of the given table's type. */
export function asRows(sql: ISql, table: "api_keys" | "projects" | "audit_events", rows: object[]): Fragment {
  return sql`jsonb_populate_recordset(null::${sql.identifier("strathon_auth", table)}, ${JSON.stringify(rows)}::text::jsonb)`;
}
