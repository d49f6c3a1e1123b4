// Reads every page of a list, for a caller that wants the whole list in one response.
import { setImmediate as nextTurn } from "node:timers/promises";
import type { DescField, DescMessage, Message } from "@bufbuild/protobuf";
import type { Backend, Call } from "./backend.js";
import type { Operation } from "./operation.js";
import { MAX_PAGE } from "./paging.js";

/** Encoding this many rows takes a few milliseconds. Verifications can run between one part and the next. */
const ROWS_AT_A_TIME = 250;

export type ListRequest = Message & { limit?: number | undefined };
export type ListResponse = Message & { nextCursor?: string | undefined };

/** The field of a list's response that holds the rows. */
export type RowsField = DescField & { fieldKind: "list"; listKind: "message" };

export function rowsFieldOf({ name, fields }: DescMessage): RowsField {
  for (const field of fields) if (field.fieldKind === "list" && field.listKind === "message") return field;
  throw new Error(`${name} holds no list`);
}

export async function* inParts<Row>(rows: Row[]): AsyncIterable<Row[]> {
  for (let at = 0; at < rows.length; at += ROWS_AT_A_TIME) {
    await nextTurn();
    yield rows.slice(at, at + ROWS_AT_A_TIME);
  }
}

/**
 * Yields the rows of `first` and then those of each later page, in parts that are never empty. Each page is
 * authenticated again, so a caller whose key is revoked midway gets no more rows.
 */
export async function* allPages(
  operation: Operation,
  backend: Backend,
  call: Call,
  request: ListRequest,
  first: ListResponse,
): AsyncIterable<Message[]> {
  const { localName } = rowsFieldOf(operation.method.output);
  for (let page = first; ; ) {
    yield* inParts((page as Record<string, unknown>)[localName] as Message[]);
    const cursor = page.nextCursor;
    if (!cursor) return;
    const next = { ...request, limit: MAX_PAGE, cursor };
    page = await operation.run(backend, { ...call, isLaterPage: true }, async () => next);
  }
}
