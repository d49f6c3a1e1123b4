import { hash } from "node:crypto";
import { invalid } from "../keys/failure.js";
import { checkInteger, isUuid } from "../keys/input.js";
import { formatTime, parseTime } from "../keys/time.js";
import type { Page, Position } from "../store/page.js";
import type { Rank } from "../store/usage/busiest-projects.js";

export const MAX_PAGE = 1000;
const DEFAULT_PAGE = 100;

interface PageRequest {
  limit?: number | undefined;
  cursor: string;
}

interface PageOf<Row> {
  rows: Row[];
  nextCursor: string | undefined;
}

/** The checksum is not a security measure. It makes a damaged cursor an error, instead of a silent jump in the list. */
function encodeCursor(sortedBy: string, id: string): string {
  const text = `${sortedBy} ${id}`;
  return Buffer.from(`${text} ${hash("sha256", text).slice(0, 8)}`).toString("base64url");
}

/** Returns the value that the list is sorted by, as `parse` reads it, and the row's id. */
function decodeCursor<T>(cursor: string, parse: (text: string) => T | undefined): [sortedBy: T, id: string] {
  const [text = "", id = ""] = Buffer.from(cursor, "base64url").toString().split(" ");
  const sortedBy = parse(text);
  if (sortedBy !== undefined && isUuid(id) && encodeCursor(text, id) === cursor) return [sortedBy, id];
  throw invalid("cursor", "is not a next_cursor from this service");
}

export function checkLimit({ limit = DEFAULT_PAGE }: { limit?: number | undefined }): number {
  return checkInteger("limit", String(limit), 1, MAX_PAGE);
}

/** Reads one row more than was asked for, to learn whether another page follows. */
async function readRows<Row>(
  request: PageRequest,
  read: (limit: number) => Promise<Row[]>,
  cursorAfter: (row: Row) => string,
): Promise<PageOf<Row>> {
  const limit = checkLimit(request);
  const rows = await read(limit + 1);
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  return { rows: rows.slice(0, limit), nextCursor: last ? cursorAfter(last) : undefined };
}

function decodePosition(cursor: string): Position {
  const [time, id] = decodeCursor(cursor, parseTime);
  return { time, id };
}

function decodeRank(cursor: string): Rank {
  const [requests, projectId] = decodeCursor(cursor, (text) =>
    Number.isFinite(Number(text)) ? Number(text) : undefined,
  );
  return { requests, projectId };
}

/** A page of a list that runs newest first. */
export function readPage<Row extends { id: string }>(
  request: PageRequest,
  read: (page: Page) => Promise<Row[]>,
  timeOf: (row: Row) => Position["time"],
): Promise<PageOf<Row>> {
  return readRows(
    request,
    (limit) => read({ limit, after: request.cursor ? decodePosition(request.cursor) : undefined }),
    (row) => encodeCursor(formatTime(timeOf(row)), row.id),
  );
}

/** A page of a list that runs busiest first. */
export function readRankedPage<Row extends Rank>(
  request: PageRequest,
  read: (page: { limit: number; after?: Rank }) => Promise<Row[]>,
): Promise<PageOf<Row>> {
  return readRows(
    request,
    (limit) => read({ limit, after: request.cursor ? decodeRank(request.cursor) : undefined }),
    (row) => encodeCursor(String(row.requests), row.projectId),
  );
}
