import { pipeline } from "node:stream/promises";
import type { Message } from "@bufbuild/protobuf";
import { jsonHeaders } from "../keys/failure-responses.js";
import { allPages, rowsFieldOf } from "../rpc/all-pages.js";
import type { Backend, Call } from "../rpc/backend.js";
import type { Operation } from "../rpc/operation.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { isRanking } from "../rpc/ranking.js";
import type { Response } from "../wire/request.js";
import { encodeCsv } from "./csv.js";

type Read = () => Promise<Message>;

/** CSV has no place for a `next_cursor`, so a list is given whole, whatever its `limit` and `cursor` say. */
async function allRows(
  operation: Operation,
  backend: Backend,
  call: Call,
  read: Read,
): Promise<AsyncIterable<Message[]>> {
  if (isRanking(operation)) return operation.runUnpaged(backend, call, read);
  let request!: Message;
  const first = await operation.run(backend, call, async () => {
    request = await read();
    return { ...request, limit: MAX_PAGE, cursor: "" };
  });
  return allPages(operation, backend, call, request, first);
}

/**
 * A failure before the first row gets the usual error. A later one aborts the response, so that part of a report cannot
 * be mistaken for all of it.
 */
export async function serveCsv(
  operation: Operation,
  backend: Backend,
  call: Call,
  read: Read,
  response: Response,
): Promise<void> {
  const rows = await allRows(operation, backend, call, read);
  response.writeHead(200, { ...jsonHeaders(), "content-type": "text/csv; charset=utf-8" });
  if (response.req.method === "HEAD") response.end();
  else await pipeline(encodeCsv(rowsFieldOf(operation.method.output).message, rows), response);
}
