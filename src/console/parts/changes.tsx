// The difference between two states of a key or a project.
import type { JsonObject, JsonValue } from "@bufbuild/protobuf";
import type { JSX } from "preact";
import { describeLimit, type Limit } from "../../keys/limits.js";
import { type Column, Table } from "./layout.js";
import { utcText } from "./values.js";

/** Each side is a list of lines. */
type Change = [field: string, before: string[], after: string[]];

type LimitJson = Pick<Limit, "amount" | "per"> & { anchor?: string; time_zone?: string };

/** Marks the lines that the other side lacks. */
function linesIn(mark: "del" | "ins", lines: string[], otherSide: string[]): JSX.Element[] {
  return lines.map((line, index) => {
    const Mark = otherSide.includes(line) ? "span" : mark;
    return (
      <div key={index}>
        <Mark>
          <bdi>{line}</bdi>
        </Mark>
      </div>
    );
  });
}

const COLUMNS: Column<Change>[] = [
  { title: "Field", cell: ([field]) => field },
  { title: "Before", cell: ([, before, after]) => linesIn("del", before, after) },
  { title: "After", cell: ([, before, after]) => linesIn("ins", after, before) },
];

function limitLine({ anchor, time_zone, ...limit }: LimitJson): string {
  const anchorText = anchor && `anchored at ${utcText(anchor)}`;
  return [describeLimit(limit), anchorText, time_zone && `in ${time_zone}`].filter(Boolean).join(", ");
}

export function linesOf(field: string, value: JsonValue = null): string[] {
  if (value === null) return [];
  if (field === "limits") return (value as LimitJson[]).map(limitLine);
  if (Array.isArray(value)) return value.map(String);
  return typeof value === "object" ? Object.entries(value).map((pair) => pair.join(": ")) : [String(value)];
}

export function Changes({ before, after }: { before: JsonObject; after: JsonObject }): JSX.Element {
  const changes = Object.keys({ ...before, ...after })
    .sort()
    .map((field): Change => [field, linesOf(field, before[field]), linesOf(field, after[field])])
    .filter(([, earlier, later]) => JSON.stringify(earlier) !== JSON.stringify(later));
  return changes.length > 0 ? <Table columns={COLUMNS} rows={changes} /> : <p class="muted">Nothing was different.</p>;
}
