// Lays rows out as a table, measuring text by its width in a terminal.
import stringWidth from "string-width";
import { escapeControls } from "./terminal.js";

const GAP = "  ";
const MIN_FREE_TEXT_WIDTH = 12;

export interface Column<Row> {
  title: string;
  text(row: Row): string;
  /** Numbers are right-aligned. Free text is truncated when there is no room. */
  kind?: "number" | "free text";
}

function truncate(width: number, text: string): string {
  if (stringWidth(text) <= width) return text;
  let kept = "";
  for (const { segment } of new Intl.Segmenter().segment(text)) {
    if (stringWidth(kept + segment) >= width) break;
    kept += segment;
  }
  return `${kept}…`;
}

/** Narrows the widest free-text column first. If that is not enough, it drops the last column. */
function fit(wanted: number[], isFree: boolean[], room: number): number[] {
  const widths = [...wanted];
  while (widths.reduce((sum, width) => sum + width + GAP.length, -GAP.length) > room) {
    const spare = widths.map((width, index) => (isFree[index] ? width - MIN_FREE_TEXT_WIDTH : 0));
    const most = Math.max(...spare);
    if (most <= 0) return widths.length > 1 ? fit(wanted.slice(0, -1), isFree, room) : [room];
    widths[spare.indexOf(most)] = MIN_FREE_TEXT_WIDTH + most - 1;
  }
  return widths;
}

/**
 * Returns a function that lays out one page per call, with titles above the first. A column widens if a later page
 * needs more room.
 */
export function createTable<Row>(columns: Column<Row>[], room: number): (rows: Row[]) => string[] {
  const isFree = columns.map(({ kind }) => kind === "free text");
  let wanted: number[] = [];
  return (rows) => {
    const lines = rows.map((row) => columns.map(({ text }) => escapeControls(text(row))));
    if (wanted.length === 0) lines.unshift(columns.map(({ title }) => title));
    wanted = columns.map((_, index) =>
      lines.reduce((most, cells) => Math.max(most, stringWidth(cells[index] ?? "")), wanted[index] ?? 0),
    );
    const widths = fit(wanted, isFree, room);
    return lines.map((cells) => {
      const padded = widths.map((width, index) => {
        const text = truncate(width, cells[index] ?? "");
        const padding = " ".repeat(width - stringWidth(text));
        return columns[index]?.kind === "number" ? padding + text : text + padding;
      });
      return padded.join(GAP).trimEnd();
    });
  };
}
