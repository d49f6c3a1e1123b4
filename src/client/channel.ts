import type { Interceptor, Transport } from "@connectrpc/connect";
import type { TlsOptions } from "./options.js";

export interface ChannelOptions {
  url: URL;
  tls: TlsOptions | undefined;
  interceptors: Interceptor[];
}

/** One HTTP/2 connection, or one pool of HTTP/1.1 connections. An idle one does not keep the process alive. */
export interface Channel {
  transport: Transport;
  acceptsCalls(): boolean;
  /** Fails the calls in flight. */
  close(): void;
}
