import { createHash } from "node:crypto";
import { type FileHandle, open, stat } from "node:fs/promises";
import { pipeline } from "node:stream";
import { createGunzip } from "node:zlib";
import { listMigrations } from "../migrate.js";
import { END_OF_TABLE, endMarker, FORMAT, type Header, NEWLINE, SIGNATURE } from "./format.js";

const CHUNK_BYTES = 65_536;
const MAX_HEADER_BYTES = 1_048_576;
const END_MARKER_BYTES = endMarker("0".repeat(64)).length;
const FIRST_LINE = new RegExp(`^${SIGNATURE}([1-9]\\d{0,5})\n`);
const UPGRADE = "Upgrade strathon-auth to restore it";

export interface Backup {
  path: string;
  header: Header;
  /** The next table's rows, in chunks of whole lines. Read each table to its end before asking for the next. */
  nextTable(): AsyncIterable<Buffer>;
  /** Rejects if anything follows the tables that have been read. */
  assertEnded(): Promise<void>;
}

export function damaged(path: string, cause: string): Error {
  return new Error(`${path} is damaged: ${cause}`);
}

async function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

async function* readRange(file: FileHandle, start: number, end: number): AsyncIterable<Buffer> {
  for (let position = start; position < end; ) {
    const chunk = await readAt(file, position, Math.min(CHUNK_BYTES, end - position));
    if (chunk.length === 0) return;
    position += chunk.length;
    yield chunk;
  }
}

function checkFormat(path: string, start: string): void {
  if (start === "") throw new Error(`${path} is empty`);
  if (start.startsWith("PGDMP")) throw new Error(`${path} was made by pg_dump. Restore it with pg_restore`);
  const format = FIRST_LINE.exec(start)?.[1];
  if (!format) throw new Error(`${path} is not a strathon-auth backup`);
  if (Number(format) > FORMAT) throw new Error(`${path} is from a newer release, in format ${format}. ${UPGRADE}`);
}

/** Returns the position of the end marker. */
async function checkDigest(path: string, file: FileHandle): Promise<number> {
  const end = Math.max(0, (await file.stat()).size - END_MARKER_BYTES);
  const marker = (await readAt(file, end, END_MARKER_BYTES)).toString("latin1");
  if (marker !== endMarker(marker.slice(-65, -1))) {
    throw new Error(`${path} is cut short or damaged: it does not finish with a backup's end marker`);
  }
  const hash = createHash("sha256");
  for await (const chunk of readRange(file, 0, end)) hash.update(chunk);
  if (marker !== endMarker(hash.digest("hex"))) throw damaged(path, "its checksum does not match its contents");
  return end;
}

const isText = (value: unknown): boolean => typeof value === "string";
const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;

/** Checks the shape only. The names in it mean nothing until they have been found in the database's own catalogue. */
function parseHeader(path: string, line: string): Header {
  try {
    const header: Header = JSON.parse(line);
    const { version, level, takenAt, tables, sequences } = header;
    const isValid =
      [version, takenAt].every(isText) &&
      isCount(level) &&
      level > 0 &&
      tables.every(({ name, columns, rows }) => isText(name) && columns.every(isText) && isCount(rows)) &&
      sequences.every(
        ({ name, lastValue, isCalled }) => isText(name) && /^-?\d+$/.test(lastValue) && typeof isCalled === "boolean",
      );
    if (isValid) return header;
  } catch {
    // It is not JSON, or it lacks one of the lists.
  }
  throw damaged(path, "its header is not valid");
}

async function* decompress(path: string, compressed: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  try {
    // An error in either stream reaches the reader of the last one.
    yield* pipeline(compressed, createGunzip({ chunkSize: CHUNK_BYTES }), () => {});
  } catch (error) {
    throw new Error(`cannot read ${path}: ${(error as Error).message}`, { cause: error });
  }
}

/** Where the line that ends a table starts in `lines`, or -1. */
function findEndOfTable(lines: Buffer): number {
  let at = lines.indexOf(END_OF_TABLE);
  while (at > 0 && lines[at - 1] !== NEWLINE) at = lines.indexOf(END_OF_TABLE, at + 1);
  return at;
}

function splitTables(path: string, body: AsyncIterable<Buffer>): Pick<Backup, "nextTable" | "assertEnded"> {
  const chunks = body[Symbol.asyncIterator]();
  /** Always begins at the start of a line. */
  let unread = Buffer.alloc(0);
  return {
    async *nextTable() {
      for (;;) {
        const end = findEndOfTable(unread);
        const rows = unread.subarray(0, end === -1 ? unread.lastIndexOf(NEWLINE) + 1 : end);
        unread = unread.subarray(end === -1 ? rows.length : end + END_OF_TABLE.length);
        if (rows.length > 0) yield rows;
        if (end !== -1) return;
        const { done, value } = await chunks.next();
        if (done) throw damaged(path, "it ends in the middle of a table");
        unread = Buffer.concat([unread, value]);
      }
    },
    async assertEnded() {
      if (unread.length > 0 || !(await chunks.next()).done) throw damaged(path, "it has data after its last table");
    },
  };
}

async function openRegularFile(path: string): Promise<FileHandle> {
  try {
    // It is read twice, which a pipe does not allow.
    if (!(await stat(path)).isFile()) throw new Error("it is not a regular file");
    return await open(path);
  } catch (error) {
    throw new Error(`cannot read ${path}: ${(error as Error).message}`, { cause: error });
  }
}

/** Checks the whole file before it calls `work`, so that nothing from a bad file reaches a database. */
export async function withBackupFile<T>(path: string, work: (backup: Backup) => Promise<T>): Promise<T> {
  const file = await openRegularFile(path);
  try {
    const start = await readAt(file, 0, MAX_HEADER_BYTES);
    checkFormat(path, start.toString("latin1", 0, 64));
    const bodyEnd = await checkDigest(path, file);
    const headerStart = start.indexOf(NEWLINE) + 1;
    const bodyStart = start.indexOf(NEWLINE, headerStart) + 1;
    const header = parseHeader(path, start.toString("utf8", headerStart, bodyStart));
    const known = (await listMigrations()).length;
    if (header.level > known) {
      throw new Error(
        `${path} is from a newer release, ${header.version}. It is at migration ${header.level}, and this program has ${known}. ${UPGRADE}`,
      );
    }
    return await work({ path, header, ...splitTables(path, decompress(path, readRange(file, bodyStart, bodyEnd))) });
  } finally {
    await file.close();
  }
}
