import { hash } from "node:crypto";
import { invalid } from "../keys/failure.js";
import { checkInteger, isUuid } from "../keys/input.js";
import { formatTime, parseTime } from "../keys/time.js";
import type { Page, Position } from "../store/page.js";

export const MAX_PAGE = 1000;
const DEFAULT_PAGE = 100;

/** The checksum is no secret. It makes a mangled cursor an error, and not a silent jump in the list. */
function encodeCursor({ time, id }: Position): string {
  const text = `${formatTime(time)} ${id}`;
  return Buffer.from(`${text} ${hash("sha256", text).slice(0, 8)}`).toString("base64url");
}

function decodeCursor(cursor: string): Position {
  const [timeText = "", id = ""] = Buffer.from(cursor, "base64url").toString().split(" ");
  const time = parseTime(timeText);
  if (time !== undefined && isUuid(id) && encodeCursor({ time, id }) === cursor) return { time, id };
  throw invalid("cursor", "is not a next_cursor from this service");
}

export function checkLimit({ limit = DEFAULT_PAGE }: { limit?: number | undefined }): number {
  return checkInteger("limit", String(limit), 1, MAX_PAGE);
}

/** Reads one row more than was asked for, to learn whether another page follows. */
export async function readPage<Row extends { id: string }>(
  request: { limit?: number | undefined; cursor: string },
  read: (page: Page) => Promise<Row[]>,
  timeOf: (row: Row) => Position["time"],
): Promise<{ rows: Row[]; nextCursor: string | undefined }> {
  const limit = checkLimit(request);
  const rows = await read({ limit: limit + 1, after: request.cursor ? decodeCursor(request.cursor) : undefined });
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  return { rows: rows.slice(0, limit), nextCursor: last && encodeCursor({ time: timeOf(last), id: last.id }) };
}
