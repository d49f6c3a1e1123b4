import { connect } from "node:http2";
import { defer } from "./cleanup.js";

export const VERIFY_KEY = "/strathon.auth.v1.ApiKeyService/VerifyKey";

export function frame(message, flags = 0, length = message.length) {
  const header = Buffer.from([flags, 0, 0, 0, 0]);
  header.writeUInt32BE(length, 1);
  return Buffer.concat([header, message]);
}

export function h2Session(origin, options) {
  const session = connect(origin, options).on("error", () => {});
  defer(() => session.destroy());
  return session;
}

/** Collects a stream's response. Trailers are merged into `headers`. */
export function h2Response(stream) {
  return new Promise((resolve) => {
    const headers = {};
    const chunks = [];
    const merge = (more) => Object.assign(headers, Object.fromEntries(Object.entries(more)));
    stream
      .on("response", merge)
      .on("trailers", merge)
      .on("data", (chunk) => chunks.push(chunk))
      .on("error", () => {});
    const done = () =>
      resolve({ status: headers[":status"], headers, body: Buffer.concat(chunks), rstCode: stream.rstCode });
    stream.on("end", done).on("close", done);
  });
}

/** Posts the pieces as separate DATA frames. */
export async function h2Post(session, path, headers, ...pieces) {
  const stream = session.request({ ":method": "POST", ":path": path, ...headers });
  const response = h2Response(stream);
  for (const piece of pieces) await Promise.race([new Promise((written) => stream.write(piece, written)), response]);
  stream.end();
  return response;
}
