import type { Socket } from "node:net";

const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");

/** Reads just enough to tell HTTP/2 from HTTP/1.1, and puts it back. The preface may come in pieces, or never. */
export function detectProtocol(socket: Socket, onKnown: (http2: boolean) => void): void {
  let seen = Buffer.alloc(0);
  socket.on("data", function inspect(chunk: Buffer) {
    seen = Buffer.concat([seen, chunk]);
    const length = Math.min(seen.length, PREFACE.length);
    const matches = seen.subarray(0, length).equals(PREFACE.subarray(0, length));
    if (matches && length < PREFACE.length) return;
    socket.off("data", inspect).pause().unshift(seen);
    onKnown(matches);
  });
}
