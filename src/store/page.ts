import type { Fragment, ISql } from "postgres";
import type { Micros } from "../keys/time.js";

/** A row's place in a list that runs newest first. The id orders rows that share a time. */
export interface Position {
  time: Micros;
  id: string;
}

export interface Page {
  limit: number;
  after?: Position;
}

/**
 * Ends a WHERE clause with the cursor's condition, the order and the limit. It seeks in the index, so every page costs
 * the same.
 */
export function newestFirst(sql: ISql, timeColumn: string, { limit, after }: Page): Fragment {
  const time = sql(timeColumn);
  const seek = after ? sql`and (${time}, id) < (${after.time}::timestamptz, ${after.id}::uuid)` : sql``;
  return sql`${seek} order by ${time} desc, id desc limit ${limit}`;
}
