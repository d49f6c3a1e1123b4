import { createServer, type Server, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { createServer as createTlsServer, type SecureContextOptions } from "node:tls";
import { bind } from "./bind.js";
import { createHttpServers, type Handlers, LIMITS, type Limits } from "./http.js";
import { detectProtocol } from "./protocol.js";

/** Keep-alive probes free a connection whose caller vanished after it was asked to leave. */
const SOCKETS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };

export interface ListenerOptions {
  host: string;
  port: number;
  tls?: SecureContextOptions;
  limits?: Limits;
}

export interface Listener {
  port: number;
  /** For connections from now on. */
  setCertificate(tls: SecureContextOptions): void;
  /** Asks the callers to reconnect, so that a balancer can send them elsewhere. Calls in flight go on. */
  dismiss(): void;
  /** Stops accepting and lets calls in flight finish. What is left at the deadline is cut off. */
  close(deadlineMs: number): Promise<void>;
}

/** Serves HTTP/1.1 and HTTP/2 on one port, with or without TLS. */
export async function listen(
  handlers: Handlers,
  { host, port, tls, limits = LIMITS }: ListenerOptions,
): Promise<Listener> {
  const http = createHttpServers(handlers, limits);
  const sockets = new Set<Socket>();
  const awaitingFirstBytes = new Set<Socket>();

  function dispatch(socket: Socket): void {
    const slow = setTimeout(() => socket.destroy(), limits.slowMs);
    const settled = (): void => {
      clearTimeout(slow);
      awaitingFirstBytes.delete(socket);
    };
    awaitingFirstBytes.add(socket.on("error", () => socket.destroy()).on("close", settled));
    // Over TLS too: a caller then speaks what ALPN agreed on, and its first bytes say which that was.
    detectProtocol(socket, (http2) => {
      settled();
      http.serve(socket, http2);
    });
  }

  const secure =
    tls &&
    createTlsServer({ ...tls, ALPNProtocols: ["h2", "http/1.1"], handshakeTimeout: limits.slowMs }, dispatch).on(
      "tlsClientError",
      (_error, socket) => socket.destroy(),
    );

  function accept(socket: Socket): void {
    if (sockets.size >= limits.connections) return void socket.destroy();
    sockets.add(socket.on("close", () => sockets.delete(socket)));
    if (secure) secure.emit("connection", socket);
    else dispatch(socket);
  }

  const first = createServer(SOCKETS, accept);
  const servers: Server[] = [first];
  const boundPort = await bind(first, host, port, "STRATHON_AUTH_PORT");
  if (host === "localhost") {
    // Some clients try only the first address of `localhost`, and it may be this one.
    const second = createServer(SOCKETS, accept);
    servers.push(second);
    await bind(second, "::1", boundPort, "STRATHON_AUTH_PORT").catch((error: NodeJS.ErrnoException) => {
      if (error.code !== "EADDRINUSE") return;
      first.close();
      throw error;
    });
  }

  return {
    port: boundPort,
    setCertificate: (options) => secure?.setSecureContext(options),
    dismiss: http.dismiss,
    async close(deadlineMs) {
      const deadline = performance.now() + deadlineMs;
      for (const server of servers) server.close();
      http.drain();
      // The pause lets a busy keep-alive connection be told to close, and not be cut as it sends a request.
      while (sockets.size > 0 && performance.now() < deadline) {
        await sleep(200);
        http.closeIdle();
        for (const socket of awaitingFirstBytes) socket.destroy();
      }
      for (const socket of sockets) socket.destroy();
    },
  };
}
