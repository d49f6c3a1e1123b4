import http from "node:http";
import https from "node:https";
import { createConnectTransport } from "@connectrpc/connect-node";
import type { Channel, ChannelOptions } from "./channel.js";

export function openHttp1({ url, tls, interceptors }: ChannelOptions): Channel {
  const { Agent, globalAgent } = url.protocol === "https:" ? https : http;
  // Use a private pool, so that it can be closed as a whole. The exception is an application that has installed its own
  // global agent, such as a proxy's.
  const inherited: https.AgentOptions = Reflect.get(globalAgent, "options");
  const agent = globalAgent.constructor === Agent ? new Agent({ ...inherited, ...tls }) : undefined;
  const nodeOptions = { ...tls, agent };
  return {
    transport: createConnectTransport({ baseUrl: url.href, interceptors, httpVersion: "1.1", nodeOptions }),
    acceptsCalls: () => true,
    close: () => agent?.destroy(),
  };
}
