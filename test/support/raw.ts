// For requests that Node's clients refuse to send.
import { connect } from "node:net";

/** Sends the text as it is. Resolves with the status that is not 100, and all that came up to the end of its body. */
export async function rawHttp(port, request) {
  const socket = connect(port, "127.0.0.1");
  socket.write(request);
  let text = "";
  for await (const chunk of socket) {
    text += chunk;
    const [, status, head, body] = /HTTP\/1.1 ([2-5]\d\d)(.*?)\r\n\r\n(.*)/s.exec(text) ?? [];
    const length = Number(/content-length: (\d+)/i.exec(head)?.[1] ?? 0);
    if (status && body.length >= length) return { status: Number(status), text };
  }
  throw new Error(`closed after ${JSON.stringify(text)}`);
}

const [DATA, HEADERS, SETTINGS] = [0, 1, 4];
const [END_STREAM, END_HEADERS] = [1, 4];

function h2Frame(type, flags, stream, payload) {
  const head = Buffer.from([0, 0, 0, type, flags, 0, 0, 0, stream]);
  head.writeUIntBE(payload.length, 0, 3);
  return Buffer.concat([head, payload]);
}

/** HPACK's plainest form, for names and values under 127 bytes. */
const literal = ([name, value]) =>
  Buffer.from([0, name.length, ...Buffer.from(name), value.length, ...Buffer.from(value)]);

/** Knows how HPACK writes 200 and 401 at the start of a connection's first response. */
function statusIn(hex) {
  if (hex.startsWith("88")) return 200;
  return hex.startsWith("48826801") ? 401 : hex;
}

/** One HTTP/2 request with `headers` as pairs. */
export async function h2Status(port, method, path, headers, body = "") {
  const pseudo = Object.entries({ ":method": method, ":scheme": "http", ":authority": "x", ":path": path });
  const socket = connect(port, "127.0.0.1");
  socket.write("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
  socket.write(h2Frame(SETTINGS, 0, 0, Buffer.alloc(0)));
  socket.write(h2Frame(HEADERS, END_HEADERS, 1, Buffer.concat([...pseudo, ...headers].map(literal))));
  socket.write(h2Frame(DATA, END_STREAM, 1, Buffer.from(body)));
  let unread = Buffer.alloc(0);
  for await (const chunk of socket) {
    unread = Buffer.concat([unread, chunk]);
    while (unread.length >= 9 && unread.length >= 9 + unread.readUIntBE(0, 3)) {
      if (unread[3] === HEADERS) return statusIn(unread.toString("hex", 9));
      unread = unread.subarray(9 + unread.readUIntBE(0, 3));
    }
  }
  throw new Error("closed with no response");
}
