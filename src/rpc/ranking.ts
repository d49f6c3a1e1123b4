// A ranking lists the busiest first, so even one page of it has to add up every row. To give all of it, a ranking is
// therefore read once, and not page by page as other lists are.
import {
  create,
  type DescMessage,
  type DescMethodUnary,
  type Message,
  type MessageInitShape,
  type MessageShape,
} from "@bufbuild/protobuf";
import { inParts, rowsFieldOf } from "./all-pages.js";
import { type Backend, type Call, type Operation, operation, type Session } from "./operation.js";

export interface Ranking<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage>
  extends Operation<I, O> {
  /** Authenticates as `run` does, and then gives every row, in parts that are never empty. */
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
      // The rows stay out of the response, because making all their messages at once would stall verification.
      let rows: Row[] = [];
      await operation(method, "api_keys:read", "none", async (request, session) => {
        rows = await all(request, session);
        return create(method.output);
      }).run(backend, call, read);
      return messagesOf(rows);
    },
  };
}
