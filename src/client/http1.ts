import http from "node:http";
import https from "node:https";
import { createConnectTransport } from "@connectrpc/connect-node";
import type { Link, LinkOptions } from "./link.js";

export function openHttp1({ url, tls, interceptors }: LinkOptions): Link {
  const { Agent, globalAgent } = url.protocol === "https:" ? https : http;
  // A pool of its own, so that it can be dropped whole, but with what the host has set for all: a proxy, or a CA.
  const inherited: https.AgentOptions = Reflect.get(globalAgent, "options");
  const agent = new Agent({ ...inherited, ...tls });
  return {
    transport: createConnectTransport({ baseUrl: url.href, interceptors, httpVersion: "1.1", nodeOptions: { agent } }),
    takesCalls: () => true,
    close: () => agent.destroy(),
  };
}
