import type { Fragment, ISql } from "postgres";

/** Sends rows, keyed by column name, as one JSON parameter that a query can read as a table of the given type. */
export function asRows(sql: ISql, table: "api_keys" | "projects" | "audit_events", rows: object[]): Fragment {
  return sql`jsonb_populate_recordset(null::${sql.identifier("strathon_auth", table)}, ${JSON.stringify(rows)}::text::jsonb)`;
}
