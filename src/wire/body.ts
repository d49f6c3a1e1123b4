import type { Readable } from "node:stream";
import { compressionBrotli, compressionGzip } from "@connectrpc/connect-node";
import { invalid } from "../keys/failure.js";

/** The most that a request's body may hold, also after decompression. */
export const MAX_BODY_BYTES = 64 * 1024;
export const MAX_BATCH_BODY_BYTES = 1024 * 1024;

/** Before each gRPC message: a byte of flags and four of length. */
export const FRAME_HEADER = 5;

export const COMPRESSIONS = [compressionGzip, compressionBrotli];

/** Over HTTP/2 a reset stream ends like a whole one, and half a message can still decode. */
export const CUT_OFF = invalid("body", "ended early");

/** Collects the body, or stops at the first chunk past `limit` and leaves the rest unread. Rejects if it is cut off. */
export function readUpTo(request: Readable & { aborted: boolean }, limit: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    const finish = (): void => {
      request.off("data", collect).off("end", finish).off("close", cutOff);
      if (request.aborted) cutOff();
      else resolve(chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks));
    };
    const collect = (chunk: Buffer): void => {
      chunks.push(chunk);
      size += chunk.length;
      if (size <= limit) return;
      request.pause();
      finish();
    };
    const cutOff = (): void => reject(CUT_OFF);
    if (request.aborted) cutOff();
    request.on("data", collect).on("end", finish).on("close", cutOff);
  });
}
