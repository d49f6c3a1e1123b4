// Where `audit verify` and `audit export` read from: the service, or files.
import { createReadStream } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { type Note, parseCheckpoint } from "../../../audit/parse-checkpoint.js";
import { Mismatch } from "../../../audit/parse-event.js";
import type { Log } from "../../../audit/verify-log.js";
import type { ManagementClient } from "../../../client/management.js";
import { invalid } from "../../../keys/failure.js";
import { quote } from "../../../keys/token.js";
import { MAX_PAGE } from "../../../rpc/paging.js";

const NEWLINE = 0x0a;
const MAX_LINE_BYTES = 16 * 2 ** 20;
const MAX_CHECKPOINT_BYTES = 2 ** 20;

/** Fetches the next page while the caller works on the current one. */
export async function* exportPages({ audit }: ManagementClient): AsyncIterable<string[]> {
  const read = (cursor: string) => audit.exportAuditEvents({ cursor, limit: MAX_PAGE });
  for (let next: ReturnType<typeof read> | undefined = read(""); next; ) {
    const { lines, nextCursor }: Awaited<ReturnType<typeof read>> = await next;
    next = nextCursor === undefined ? undefined : read(nextCursor);
    // A failure is thrown later, when its page is awaited.
    next?.catch(() => {});
    // Lets the request go out.
    await nextTurn();
    yield lines;
  }
}

export function liveLog(client: ManagementClient): Log {
  return {
    pages: exportPages(client),
    describePosition: (position) => `position ${position} of the log`,
    whyShort: "The end of the log was cut off, or lost in a restore",
  };
}

async function* chunksOf(flag: string, path: string): AsyncIterable<Buffer> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    throw invalid(flag, `cannot read ${quote(path)} (${(error as NodeJS.ErrnoException).code})`);
  }
}

/** Unlike node:readline, it bounds a line's length, and does not replace bytes that are not UTF-8. */
async function* linesOf(path: string, describePosition: Log["describePosition"]): AsyncIterable<string[]> {
  const decoder = new TextDecoder("utf-8", { fatal: true });
  let count = 0;
  function decode(bytes: Buffer): string {
    count++;
    try {
      return decoder.decode(bytes);
    } catch {
      throw new Mismatch(`${describePosition(count)}: it is not UTF-8`);
    }
  }
  let rest = Buffer.alloc(0);
  for await (const chunk of chunksOf("--file", path)) {
    rest = Buffer.concat([rest, chunk]);
    const lines: string[] = [];
    for (let end = rest.indexOf(NEWLINE); end >= 0; end = rest.indexOf(NEWLINE)) {
      lines.push(decode(rest.subarray(0, end)));
      rest = rest.subarray(end + 1);
    }
    yield lines;
    if (rest.length > MAX_LINE_BYTES)
      throw new Mismatch(`${describePosition(count + 1)}: it is too long to be an event`);
  }
  if (rest.length > 0) yield [decode(rest)];
}

export function exportedLog(path: string): Log {
  const describePosition = (position: number): string => `line ${position} of the export`;
  const whyShort = "The end was cut off, or the export is older than the checkpoint";
  return { pages: linesOf(path, describePosition), describePosition, whyShort };
}

export async function readCheckpointFile(path: string): Promise<Note> {
  let bytes = Buffer.alloc(0);
  for await (const chunk of chunksOf("--checkpoint", path)) {
    bytes = Buffer.concat([bytes, chunk]);
    if (bytes.length > MAX_CHECKPOINT_BYTES)
      throw invalid("--checkpoint", `${quote(path)} is too large for a checkpoint`);
  }
  return parseCheckpoint("--checkpoint", new TextDecoder().decode(bytes));
}
