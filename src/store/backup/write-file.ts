import { createHash, randomBytes } from "node:crypto";
import { type FileHandle, open, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { pipeline } from "node:stream/promises";
import { constants, createGzip } from "node:zlib";
import { endMarker, FORMAT, type Header, SIGNATURE } from "./format.js";

/** `body` is the rows of each table in the header, each table followed by END_OF_TABLE. */
export async function writeContents(file: FileHandle, header: Header, body: AsyncIterable<Buffer>): Promise<void> {
  const hash = createHash("sha256");
  async function append(data: string | Buffer): Promise<void> {
    hash.update(data);
    await file.appendFile(data);
  }
  await append(`${SIGNATURE}${FORMAT}\n${JSON.stringify(header)}\n`);
  // Ids and digests do not compress, so a higher level would only keep the snapshot open for longer.
  await pipeline(body, createGzip({ level: constants.Z_BEST_SPEED, chunkSize: 65_536 }), async (compressed) => {
    for await (const chunk of compressed) await append(chunk);
  });
  await file.appendFile(endMarker(hash.digest("hex")));
}

/** Follows a symbolic link, and refuses what a rename would destroy, such as a device or a pipe. */
async function resolveDestination(path: string): Promise<string> {
  const existing = await stat(path).catch(() => undefined);
  if (!existing) return path;
  if (!existing.isFile()) throw new Error(`cannot write ${path}: it is not a regular file`);
  return realpath(path);
}

/** Makes a rename outlive a power cut. Windows and some file systems cannot, and the file is complete either way. */
async function syncDirectory(path: string): Promise<void> {
  const directory = await open(path).catch(() => undefined);
  await directory?.sync().catch(() => undefined);
  await directory?.close();
}

/** Writes a file that only its owner can read. It gets its name, and replaces an earlier file, only once it is on disk. */
export async function writePrivateFile<T>(path: string, write: (file: FileHandle) => Promise<T>): Promise<T> {
  const destination = await resolveDestination(path);
  const partial = `${destination}.${randomBytes(4).toString("hex")}.partial`;
  const cannotWrite = (cause: Error): Error => new Error(`cannot write ${path}: ${cause.message}`, { cause });
  const file = await open(partial, "wx", 0o600).catch((error: Error) => Promise.reject(cannotWrite(error)));
  try {
    const result = await write(file);
    await file.sync();
    await file.close();
    await rename(partial, destination);
    await syncDirectory(dirname(destination));
    return result;
  } catch (error) {
    await file.close().catch(() => undefined);
    await rm(partial, { force: true });
    throw (error as NodeJS.ErrnoException).syscall ? cannotWrite(error as Error) : error;
  }
}
