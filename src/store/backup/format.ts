// The layout of a backup file, which docs/backups.md describes. Every later release must still read this one.

export const FORMAT = 1;
/** The first line is this, then the number of the format. */
export const SIGNATURE = "strathon-auth backup ";
/** The line after each table's rows. No row can equal it, because COPY doubles every backslash in the data. */
export const END_OF_TABLE = Buffer.from("\\.\n");
export const NEWLINE = 0x0a;

/** The last bytes of the file. `digest` is the SHA-256 of all that comes before, in hex. */
export function endMarker(digest: string): string {
  return `\nend sha256:${digest}\n`;
}

export interface Table {
  name: string;
  columns: string[];
}

export interface StoredTable extends Table {
  rows: number;
}

export interface Sequence {
  name: string;
  /** In decimal, since it has 64 bits. */
  lastValue: string;
  isCalled: boolean;
}

/** The second line, as JSON. */
export interface Header {
  /** The release that wrote the file. */
  version: string;
  /** How many migrations the database had. */
  level: number;
  takenAt: string;
  /** In the order in which their rows follow. */
  tables: StoredTable[];
  sequences: Sequence[];
}

/** Is told how many rows are done, out of how many. */
export type OnProgress = (done: number, total: number) => void;

export function totalRows({ tables }: Header): number {
  return tables.reduce((sum, { rows }) => sum + rows, 0);
}

/** Each row is one line. */
export function countRows(chunk: Buffer): number {
  let count = 0;
  for (let at = chunk.indexOf(NEWLINE); at !== -1; at = chunk.indexOf(NEWLINE, at + 1)) count++;
  return count;
}
