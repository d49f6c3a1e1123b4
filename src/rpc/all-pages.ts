// Reads any paged list to its end, for a caller that wants all of it in one answer.
import type { DescField, DescMessage, Message } from "@bufbuild/protobuf";
import type { Backend, Call, Operation } from "./operation.js";

/** Reading and encoding this many rows takes a few milliseconds, and verifications get their turn between pages. */
const ROWS_AT_A_TIME = 250;

export type ListRequest = Message & { limit?: number | undefined };
export type ListResponse = Message & { nextCursor?: string | undefined };

/** The field of a list's response that holds the rows. */
export type RowsField = DescField & { fieldKind: "list"; listKind: "message" };

export function rowsFieldOf({ name, fields }: DescMessage): RowsField {
  for (const field of fields) if (field.fieldKind === "list" && field.listKind === "message") return field;
  throw new Error(`${name} holds no list`);
}

/**
 * Gives the rows of `first`, and then those of each later page, leaving out pages that are empty. Each page is
 * authenticated anew, so a caller that is revoked midway gets no more.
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
    const rows = (page as Record<string, unknown>)[localName] as Message[];
    if (rows.length > 0) yield rows;
    const cursor = page.nextCursor;
    if (!cursor) return;
    page = await operation.run(backend, call, async () => ({ ...request, limit: ROWS_AT_A_TIME, cursor }));
  }
}
