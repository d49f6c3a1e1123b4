// Tables for people, and for scripts the same JSON as the REST gateway gives.
import { type DescMessage, type Message, type MessageShape, ScalarType } from "@bufbuild/protobuf";
import { fromNow } from "../../client/display-text.js";
import { encodeMessage } from "../../gateway/encode.js";
import { describeLimit, type Limit } from "../../keys/limits.js";
import { type Column, createTable } from "./table.js";
import { note, print, terminalWidth } from "./terminal.js";

export interface OutputOptions {
  json?: boolean;
}

/** A limit as it is set, as it is used, or as a verification left it. */
interface ShownLimit extends Pick<Limit, "amount" | "per"> {
  anchor?: string;
  time_zone?: string;
  used?: number;
  resets_at?: string | null;
  project?: boolean;
  remaining?: number;
}

function scheduleText(anchor: string | undefined, timeZone: string | undefined): string {
  const parts = [anchor && `anchor ${cell("anchor", anchor)}`, timeZone && `time zone ${timeZone}`].filter(Boolean);
  return parts.length > 0 ? ` (${parts.join(", ")})` : "";
}

function limitText({ used, resets_at, project, remaining, anchor, time_zone, ...limit }: ShownLimit): string {
  if (remaining !== undefined) return `${remaining} left of ${project ? "the project's " : ""}${describeLimit(limit)}`;
  if (used === undefined) return describeLimit(limit) + scheduleText(anchor, time_zone);
  return `${used} of ${describeLimit(limit)}${resets_at ? ` (resets ${cell("resets_at", resets_at)})` : ""}`;
}

function cell(name: string, value: unknown): string {
  if (value === null) return "-";
  if (name.startsWith("limits") && Array.isArray(value)) return value.map(limitText).join(", ");
  if (Array.isArray(value)) return value.join(",");
  if (name.endsWith("_at") || ["start", "end", "anchor"].includes(name)) return `${String(value).slice(0, 19)}Z`;
  if (name === "actor" || name === "resource") {
    const { id, display } = value as { id: string; display?: string };
    return display ? `${id} (${display})` : id;
  }
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}

export function printOne(schema: DescMessage, message: Message, { json }: OutputOptions): Promise<void> {
  const fields = encodeMessage(schema, message);
  if (json) return print(JSON.stringify(fields, null, 2).split("\n"));
  const lines = Object.entries(fields).map(([name, value]) => {
    const isTime = name.endsWith("_at") && typeof value === "string";
    const relative = isTime && terminalWidth() ? ` (${fromNow(Date.parse(value))})` : "";
    return `${name.padEnd(16)} ${cell(name, value)}${relative}`;
  });
  return print(lines);
}

/** A column that shows a field as the REST API returns it. */
export function fieldColumn<S extends DescMessage>(schema: S, name: string): Column<MessageShape<S>> {
  const fields = schema.fields.filter((field) => field.name === name);
  return {
    title: name.toUpperCase(),
    text: (row) => cell(name, encodeMessage({ ...schema, fields }, row)[name]),
    kind: fields[0]?.scalar === ScalarType.UINT64 ? "number" : undefined,
  };
}

/** The piped columns must stay stable for scripts. A terminal gets its own columns, the most important first. */
export interface Views<Row> {
  piped: Column<Row>[];
  terminal: Column<Row>[];
}

/** Prints a list, holding only one page in memory at a time. */
export async function printList<S extends DescMessage>(
  schema: S,
  pages: AsyncIterable<MessageShape<S>[]> | MessageShape<S>[][],
  views: Views<MessageShape<S>>,
  { json }: OutputOptions,
): Promise<void> {
  const width = terminalWidth();
  const layOut = width ? createTable(views.terminal, width) : createTable(views.piped, Infinity);
  let count = 0;
  const item = (row: Message, index: number): string =>
    (count + index === 0 ? "[" : ",") + JSON.stringify(encodeMessage(schema, row));
  for await (const rows of pages) {
    if (rows.length > 0) await print(json ? rows.map(item) : layOut(rows));
    count += rows.length;
  }
  if (json) await print([count === 0 ? "[]" : "]"]);
  else if (count === 0) note("None found.");
}

/** Prints only the new key or secret on stdout, so that a script can capture it. */
export function printSecret(
  schema: DescMessage,
  message: Message,
  secret: string,
  done: string,
  options: OutputOptions,
  noun: "key" | "secret" = "key",
): Promise<void> {
  if (options.json) return printOne(schema, message, options);
  note(`${done} Copy the ${noun} now: it is not shown again.`);
  return print([secret]);
}
