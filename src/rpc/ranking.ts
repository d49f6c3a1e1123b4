// A ranking lists the busiest first, so even one page requires adding up every row. When a caller wants a whole
// ranking, it is therefore read in one query, and not page by page like other lists.
import {
  create,
  type DescMessage,
  type DescMethodUnary,
  type Message,
  type MessageInitShape,
  type MessageShape,
} from "@bufbuild/protobuf";
import { inParts, rowsFieldOf } from "./all-pages.js";
import type { Backend, Call } from "./backend.js";
import { type Operation, operation } from "./operation.js";
import type { Session } from "./session.js";

export interface Ranking<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage>
  extends Operation<I, O> {
  /** Authenticates in the same way as `run`, and then yields every row, in parts that are never empty. */
  runUnpaged(backend: Backend, call: Call, read: () => Promise<MessageShape<I>>): Promise<AsyncIterable<Message[]>>;
}

interface Readers<I extends DescMessage, O extends DescMessage, Row> {
  page(request: MessageShape<I>, session: Session): Promise<MessageInitShape<O>>;
  all(request: MessageShape<I>, session: Session): Promise<Row[]>;
  toMessage(row: Row): Record<string, unknown>;
}

export function isRanking(operation: Operation): operation is Ranking {
  return "runUnpaged" in operation;
}

export function ranking<I extends DescMessage, O extends DescMessage, Row>(
  method: DescMethodUnary<I, O>,
  { page, all, toMessage }: Readers<I, O, Row>,
): Ranking<I, O> {
  const { message: schema } = rowsFieldOf(method.output);
  async function* messagesOf(rows: Row[]): AsyncIterable<Message[]> {
    for await (const part of inParts(rows)) yield part.map((row) => create(schema, toMessage(row)));
  }
  return {
    ...operation(method, "api_keys:read", "none", page),
    async runUnpaged(backend, call, read) {
      // The rows are not put in the response, because creating all their messages at once would block verifications.
      let rows: Row[] = [];
      await operation(method, "api_keys:read", "none", async (request, session) => {
        rows = await all(request, session);
        return create(method.output);
      }).run(backend, call, read);
      return messagesOf(rows);
    },
  };
}
