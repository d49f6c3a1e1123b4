import { createServer as createHttp1Server } from "node:http";
import {
  constants,
  createServer as createHttp2Server,
  Http2ServerRequest,
  Http2ServerResponse,
  type IncomingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from "node:http2";
import type { Socket } from "node:net";
import type { HandOver } from "../wire/direct-stream.js";
import type { Request, Response } from "../wire/request.js";
import { createConnectionAge } from "./connection-age.js";

export interface Limits {
  /** For a connection to show its protocol, and for a request to arrive whole. */
  slowMs: number;
  /** Longer than a load balancer's usual 60 s, so that the balancer is the one to close. */
  idleMs: number;
  /** About how long a connection serves before it is asked to leave. */
  ageMs: number;
  headerBytes: number;
  streams: number;
  connections: number;
}

export const LIMITS: Limits = {
  slowMs: 10_000,
  idleMs: 75_000,
  ageMs: 60_000,
  headerBytes: 32_768,
  streams: 1000,
  connections: 10_000,
};

/**
 * A GOAWAY can fail a call that is sent at the same moment, if the client does not retry. Management calls are too few
 * to be worth that risk.
 */
const MANAGEMENT_RPC = /^\/strathon\.auth\.v1\.\w+\/(?!\w*Verify)/;

export interface Handlers {
  request(request: Request, response: Response): void;
  /** Sees each HTTP/2 stream first. It answers, or hands the stream over to `request`. */
  stream(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, handOver: HandOver): void;
}

/** Node's two HTTP servers, bounded, and fed with sockets by a listener. */
export interface HttpServers {
  serve(socket: Socket, http2: boolean): void;
  /** Asks all callers to leave: GOAWAY on HTTP/2, `Connection: close` on HTTP/1.1. Calls in flight go on. */
  drain(): void;
  /** Like `drain`, but only for the connections that are open now. Each is asked during a request. */
  dismiss(): void;
  closeIdle(): void;
}

/**
 * After its last response Node closes a socket outright, and if a body is still coming, the reset can overtake the
 * response. This closes our side only, and gives the caller time to close its own (RFC 9112, section 9.6).
 */
function closeInStages(socket: Socket, withinMs: number): void {
  socket.destroySoon = () => {
    const late = setTimeout(() => socket.destroy(), withinMs).unref();
    socket.once("close", () => clearTimeout(late)).end();
  };
}

/** A stream that fails also closes, and the close is what the handlers act on. */
function ignore(): void {}

/** Cancels a stream whose request takes too long to arrive. Most arrive whole within the turn, and need no timer. */
function createSlowStreamWatch(slowMs: number): (stream: ServerHttp2Stream) => void {
  const opened: ServerHttp2Stream[] = [];

  function startTimers(): void {
    for (const stream of opened.splice(0)) {
      if (stream.readableEnded || stream.destroyed) continue;
      const slow = setTimeout(() => stream.state.remoteClose || stream.close(constants.NGHTTP2_CANCEL), slowMs);
      stream.on("close", () => clearTimeout(slow));
    }
  }

  return (stream) => {
    if (opened.push(stream) === 1) setImmediate(startTimers);
  };
}

export function createHttpServers(handlers: Handlers, limits: Limits): HttpServers {
  const sessions = new Set<ServerHttp2Session>();
  const connectionAge = createConnectionAge(limits.ageMs);
  const cancelIfSlow = createSlowStreamWatch(limits.slowMs);
  let draining = false;

  const http1 = createHttp1Server(
    {
      maxHeaderSize: limits.headerBytes,
      headersTimeout: limits.slowMs,
      requestTimeout: limits.slowMs,
      connectionsCheckingInterval: limits.slowMs / 10,
      keepAliveTimeout: limits.idleMs,
    },
    (request, response) => {
      // This request was sent after our last response, so it cannot be answered.
      if (request.socket.writableEnded) return void request.socket.destroy();
      if (draining) response.shouldKeepAlive = false;
      connectionAge.note(request.socket, response, true);
      handlers.request(request, response);
    },
  ).setTimeout(limits.idleMs);
  // Node would silently drop the headers past a count, a second Authorization too. Their size is bounded.
  http1.maxHeadersCount = 0;
  // Node starts to enforce those timeouts on this event, and this server never listens by itself.
  http1.emit("listening");

  const settings = { maxConcurrentStreams: limits.streams, maxHeaderListSize: limits.headerBytes };
  const http2 = createHttp2Server({ settings });
  http2.on(
    "stream",
    (stream: ServerHttp2Stream, headers: IncomingHttpHeaders, _flags: number, rawHeaders: string[]) => {
      stream.on("error", ignore);
      if (!stream.endAfterHeaders) cancelIfSlow(stream);
      if (stream.session) connectionAge.note(stream.session, stream, !MANAGEMENT_RPC.test(headers[":path"] ?? ""));
      handlers.stream(stream, headers, (alreadyRead) => {
        const request = new Http2ServerRequest(stream, headers, {}, rawHeaders);
        const response = new Http2ServerResponse(stream);
        // `unshift` does not work on a stream that has ended.
        if (stream.readableEnded) for (const chunk of [alreadyRead, null]) request.push(chunk);
        else if (alreadyRead) stream.unshift(alreadyRead);
        if (headers.expect === "100-continue") response.writeContinue();
        handlers.request(request, response as unknown as Response);
      });
    },
  );
  http2.on("session", (session) => {
    sessions.add(session);
    session.on("close", () => sessions.delete(session));
    session.setTimeout(limits.idleMs, () => session.destroy());
    if (draining) setImmediate(() => session.close());
  });

  return {
    serve(socket, isHttp2) {
      // An HTTP/1.1 caller may close its side and still want the answer. An HTTP/2 caller that does is gone.
      socket.allowHalfOpen = !isHttp2;
      if (!isHttp2) closeInStages(socket, limits.slowMs);
      (isHttp2 ? http2 : http1).emit("connection", socket);
      if (!isHttp2) socket.resume();
    },
    drain() {
      draining = true;
      for (const session of sessions) session.close();
    },
    dismiss: connectionAge.dismiss,
    closeIdle: () => http1.closeIdleConnections(),
  };
}
