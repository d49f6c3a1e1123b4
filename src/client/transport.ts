import type { SecureClientSessionOptions } from "node:http2";
import type { Interceptor, Transport } from "@connectrpc/connect";
import { createConnectTransport, Http2SessionManager } from "@connectrpc/connect-node";
import { invalid } from "../keys/failure.js";
import { refuseUnknown } from "./options.js";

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
  const { endpoint, httpVersion, tls, ...unknown } = options;
  // A misspelt `endpoint` would send keys to the default one.
  refuseUnknown(unknown, "endpoint, httpVersion, tls, timeoutMs, ...");
  if (!(timeoutMs > 0 && timeoutMs < 2 ** 31)) throw invalid("timeoutMs", "must be a positive number of milliseconds");
  const baseUrl = endpoint ?? (process.env.STRATHON_ENDPOINT?.trim() || "http://localhost:4318");
  if (!/^https?:\/\//i.test(baseUrl) || !URL.canParse(baseUrl)) {
    throw invalid(endpoint ? "endpoint" : "STRATHON_ENDPOINT", "must be a URL such as http://localhost:4318");
  }
  const common = { baseUrl, interceptors, defaultTimeoutMs: timeoutMs };
  if (httpVersion === "1.1") {
    return {
      transport: createConnectTransport({ ...common, httpVersion: "1.1", nodeOptions: tls }),
      drop() {},
    };
  }
  const sessionManager = new Http2SessionManager(baseUrl, undefined, tls);
  return {
    transport: createConnectTransport({ ...common, httpVersion: "2", sessionManager }),
    drop: () => sessionManager.abort(new Error("connection dropped")),
  };
}
