import { once } from "node:events";
import { connect, createServer } from "node:net";
import { defer } from "./cleanup.js";

/** A loopback link to the server at `url` that a test can break. `link.url` is the same URL through it. */
export async function createLink(url, { roundTripMs = 0, host = "127.0.0.1", port = 0 } = {}) {
  let target = new URL(url);
  const later = (step) => (roundTripMs ? setTimeout(step, roundTripMs / 2) : step());
  const pairs = new Set();
  let silent = false;
  let held = [];
  let holdsAll = false;

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const upstream = connect({ port: target.port, host: "127.0.0.1", noDelay: true });
    const pair = { client, upstream, dead: silent };
    pairs.add(pair);
    client.on("data", (chunk) => pair.dead || later(() => upstream.write(chunk)));
    upstream.on("data", (chunk) => {
      if (pair.dead) return;
      // As in TCP, a reply never overtakes an earlier one on the same connection.
      if (holdsAll || held.some(([to]) => to === client)) held.push([client, chunk]);
      else later(() => client.write(chunk));
    });
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      from.on("error", () => pair.dead || to.destroy()).on("end", () => pair.dead || later(() => to.end()));
    }
  });
  await once(server.listen(port, host), "listening");
  const cut = () => {
    for (const { client, upstream } of pairs) for (const socket of [client, upstream]) socket.destroy();
  };
  defer(() => {
    server.close();
    cut();
  });

  return {
    url: url.replace(`:${target.port}`, `:${server.address().port}`),
    cut,
    /** How many connections have been made. */
    connections: () => pairs.size,
    /** For new connections. */
    leadTo(other) {
      target = new URL(other);
    },
    /** Swallows everything, closes included. Sockets that were open meanwhile stay half-open for good. */
    silence() {
      silent = true;
      for (const pair of pairs) pair.dead = true;
    },
    restore() {
      silent = false;
    },
    /** Lets requests through but keeps the replies back, until the returned `release`. */
    holdReplies() {
      const replies = [];
      [held, holdsAll] = [replies, true];
      return {
        replies,
        letNewOnesPass: () => {
          holdsAll = false;
        },
        release() {
          [held, holdsAll] = [[], false];
          for (const [client, chunk] of replies) client.write(chunk);
        },
      };
    },
  };
}
