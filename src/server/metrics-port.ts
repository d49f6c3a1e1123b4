import { createServer } from "node:http";
import type { Registry } from "prom-client";
import { bind } from "./bind.js";

/** Serves /metrics, without authentication, on a port of its own. */
export async function serveMetrics(
  registry: Registry,
  host: string,
  port: number,
): Promise<{ port: number; close(): void }> {
  const server = createServer({ requestTimeout: 10_000, headersTimeout: 10_000 }, async (request, response) => {
    response.setHeader("x-content-type-options", "nosniff");
    if (request.url?.split("?")[0] !== "/metrics") response.writeHead(404).end();
    else response.writeHead(200, { "content-type": registry.contentType }).end(await registry.metrics());
  });
  return {
    port: await bind(server, host, port, "STRATHON_AUTH_METRICS_PORT"),
    close: () => server.close().closeAllConnections(),
  };
}
