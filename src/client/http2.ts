// Replaces Connect's session manager, which can leave a session error unhandled after a GOAWAY and crash the process.
import { once } from "node:events";
import { type ClientHttp2Stream, connect, type OutgoingHttpHeaders } from "node:http2";
import { connect as connectTcp, isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { Code, ConnectError } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import type { Channel, ChannelOptions } from "./channel.js";

function openSocket({ url, tls }: ChannelOptions): Socket {
  const host = url.hostname.replace(/^\[(.*)\]$/, "$1");
  if (url.protocol === "http:") return connectTcp({ host, port: Number(url.port || 80) });
  const servername = tls?.servername ?? (isIP(host) ? undefined : host);
  return connectTls({ ...tls, host, port: Number(url.port || 443), servername, ALPNProtocols: ["h2"] });
}

/** Whether HTTP/2 guarantees that the service did not act on the call, as when it crosses a GOAWAY. */
export function wasRefused({ rawMessage }: ConnectError): boolean {
  return rawMessage.includes("REFUSED_STREAM");
}

export function openHttp2(options: ChannelOptions): Channel {
  const { url, interceptors } = options;
  const socket = openSocket(options);
  // The calls in flight get the error too.
  const session = connect(url.origin, { createConnection: () => socket }).on("error", () => {});
  const connected = once(session, "connect");
  connected.catch(() => {});
  const acceptsCalls = (): boolean => !session.closed && !session.destroyed;
  let streams = 0;

  async function request(method: string, path: string, headers: OutgoingHttpHeaders): Promise<ClientHttp2Stream> {
    await connected;
    if (!acceptsCalls()) throw new ConnectError("REFUSED_STREAM: the connection is closing", Code.Unavailable);
    // Node's own `:authority` lacks the brackets of an IPv6 address.
    const stream = session.request({ ...headers, ":method": method, ":path": path, ":authority": url.host });
    if (streams++ === 0) session.ref();
    return stream.once("close", () => {
      if (--streams === 0) session.unref();
    });
  }

  const sessionManager = { authority: url.origin, request, notifyResponseByteRead() {} };
  return {
    transport: createConnectTransport({ baseUrl: url.href, interceptors, httpVersion: "2", sessionManager }),
    acceptsCalls,
    close() {
      session.destroy(new Error("connection dropped"));
      // The session alone would wait for the peer to close its side, which a dead peer never does.
      socket.destroy();
    },
  };
}
