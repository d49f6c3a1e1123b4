import { once } from "node:events";
import { connect, createServer } from "node:net";
import { defer } from "./cleanup.js";

/**
 * A loopback TCP balancer that gives each new connection to the next of `ports`, which a test may change. Like a real
 * one, it leaves the connections that it has made alone. `chosen` lists the port of each.
 */
export async function createBalancer(ports, { host = "127.0.0.1", delayMs = 0 } = {}) {
  const sockets = new Set();
  const later = delayMs ? (step) => setTimeout(step, delayMs) : (step) => step();
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const port = balancer.ports[balancer.chosen.length % balancer.ports.length];
    balancer.chosen.push(port);
    const upstream = connect({ port, host: "127.0.0.1", allowHalfOpen: true, noDelay: true });
    for (const [from, to] of [
      [client, upstream],
      [upstream, client],
    ]) {
      sockets.add(from);
      from.on("data", (chunk) => later(() => to.write(chunk)));
      from.on("end", () => later(() => to.end())).on("error", () => later(() => to.destroy()));
    }
  });
  await once(server.listen(0, host), "listening");
  defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const { port } = server.address();
  const balancer = { ports, chosen: [], port, origin: `http://127.0.0.1:${port}` };
  return balancer;
}
