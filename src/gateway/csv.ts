// Encodes the rows of a report as CSV, with the same names and values as in REST's JSON.
import type { DescMessage, Message } from "@bufbuild/protobuf";
import { type Options, stringify } from "csv-stringify/sync";
import { encodeMessage, restName } from "./encode.js";

/** A tenant chooses the names of its keys, and a spreadsheet must not run one as a formula. */
const OPTIONS: Options = { escape_formulas: true, cast: { boolean: String } };

/** Gives the header row, and then the text of each part as it arrives. `schema` describes one row. */
export async function* encodeCsv(
  schema: DescMessage,
  parts: AsyncIterable<Message[]> | Iterable<Message[]>,
): AsyncIterable<string> {
  yield stringify([schema.fields.map(restName)], OPTIONS);
  for await (const rows of parts) {
    yield stringify(
      rows.map((row) => Object.values(encodeMessage(schema, row))),
      OPTIONS,
    );
  }
}
