// Tables for people, and for scripts the same JSON as the REST gateway gives.
import type { DescMessage, Message } from "@bufbuild/protobuf";
import { encodeMessage } from "../gateway/encode.js";
import { describeLimit, type Limit } from "../keys/limits.js";
import { escapeControls, note, print } from "./terminal.js";

export interface OutputOptions {
  json?: boolean;
}

/** A limit as it is set, as it is used, or as a verification left it. */
interface ShownLimit extends Limit {
  used?: number;
  resets_at?: string | null;
  project?: boolean;
  remaining?: number;
}

function limitText({ used, resets_at, project, remaining, ...limit }: ShownLimit): string {
  if (remaining !== undefined) return `${remaining} left of ${project ? "the project's " : ""}${describeLimit(limit)}`;
  if (used === undefined) return describeLimit(limit);
  return `${used} of ${describeLimit(limit)}${resets_at ? ` (resets ${cell("resets_at", resets_at)})` : ""}`;
}

function cell(name: string, value: unknown): string {
  if (value === null) return "-";
  if (name.startsWith("limits") && Array.isArray(value)) return value.map(limitText).join(", ");
  if (Array.isArray(value)) return value.join(",");
  if (name.endsWith("_at") || name === "start") return `${String(value).slice(0, 19)}Z`;
  if (name === "actor" || name === "resource") {
    const { id, display } = value as { id: string; display?: string };
    return display ? `${id} (${display})` : id;
  }
  return typeof value === "object" ? JSON.stringify(value) : String(value);
}

export function printOne(schema: DescMessage, message: Message, { json }: OutputOptions): Promise<void> {
  const fields = encodeMessage(schema, message);
  if (json) return print(JSON.stringify(fields, null, 2).split("\n"));
  return print(Object.entries(fields).map(([name, value]) => `${name.padEnd(16)} ${cell(name, value)}`));
}

/** Holds one page at a time, so a column widens when a later page needs it to. */
export async function printList(
  schema: DescMessage,
  pages: AsyncIterable<Message[]> | Message[][],
  columns: string[],
  { json, bar }: OutputOptions & { bar?: (item: Record<string, unknown>) => string },
): Promise<void> {
  const widths = columns.map(() => 0);
  let count = 0;
  for await (const page of pages) {
    const items = page.map((message) => encodeMessage(schema, message));
    if (items.length === 0) continue;
    if (json) {
      await print(items.map((item, index) => (count + index === 0 ? "[" : ",") + JSON.stringify(item)));
    } else {
      const rows = items.map((item) => [
        ...columns.map((name) => escapeControls(cell(name, item[name]))),
        bar?.(item) ?? "",
      ]);
      if (count === 0) rows.unshift(columns.map((name) => name.toUpperCase()));
      for (const row of rows) for (const [i, text] of row.entries()) widths[i] = Math.max(widths[i] ?? 0, text.length);
      const isNumber = columns.map((name) => typeof items[0]?.[name] === "number");
      const pad = (text: string, i: number): string =>
        isNumber[i] ? text.padStart(widths[i] ?? 0) : text.padEnd(widths[i] ?? 0);
      await print(rows.map((row) => row.map(pad).join("  ").trimEnd()));
    }
    count += items.length;
  }
  if (json) await print([count === 0 ? "[]" : "]"]);
  else if (count === 0) note("None found.");
}

/** A new key stands alone on stdout. */
export function printSecret(
  schema: DescMessage,
  message: Message,
  secret: string,
  done: string,
  options: OutputOptions,
): Promise<void> {
  if (options.json) return printOne(schema, message, options);
  note(`${done} Copy the key now: it is not shown again.`);
  return print([secret]);
}
