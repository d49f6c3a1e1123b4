import type { SecureClientSessionOptions } from "node:http2";
import type { Interceptor, Transport } from "@connectrpc/connect";
import { createConnectTransport, Http2SessionManager } from "@connectrpc/connect-node";

export interface ConnectionOptions {
  /** The service's URL. Default: `STRATHON_ENDPOINT`, or `http://localhost:4318`. */
  endpoint?: string;
  /** Default "2". Use "1.1" through a proxy that does not carry HTTP/2. */
  httpVersion?: "1.1" | "2";
  /** A private CA, or a client certificate. */
  tls?: Pick<SecureClientSessionOptions, "ca" | "cert" | "key" | "servername">;
}

export interface Connection {
  transport: Transport;
  /** Fails the calls in flight. The next call connects anew. */
  drop(): void;
}

export function openConnection(
  options: ConnectionOptions,
  timeoutMs: number,
  interceptors: Interceptor[] = [],
): Connection {
  const baseUrl = options.endpoint ?? (process.env.STRATHON_ENDPOINT?.trim() || "http://localhost:4318");
  if (!/^https?:\/\//i.test(baseUrl) || !URL.canParse(baseUrl)) {
    throw new TypeError("the endpoint (STRATHON_ENDPOINT) must be a URL such as http://localhost:4318");
  }
  const common = { baseUrl, interceptors, defaultTimeoutMs: timeoutMs };
  if (options.httpVersion === "1.1") {
    return {
      transport: createConnectTransport({ ...common, httpVersion: "1.1", nodeOptions: options.tls }),
      drop() {},
    };
  }
  const sessionManager = new Http2SessionManager(baseUrl, undefined, options.tls);
  return {
    transport: createConnectTransport({ ...common, httpVersion: "2", sessionManager }),
    drop: () => sessionManager.abort(new Error("connection dropped")),
  };
}
