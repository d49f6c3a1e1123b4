// An OTLP/HTTP trace receiver that leaves authentication to strathon-auth. It prints each span with its project.
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { createVerifier, identityOf, requireKey } from "strathon-auth/client";
import { readSpanNames } from "./otlp.js";

const guard = requireKey(createVerifier(), { scopes: ["traces:write"] });

async function receive(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { projectId } = identityOf(request);
  const json = request.headers["content-type"]?.includes("json") ?? false;
  const names = await readSpanNames(request, json).catch(() => undefined);
  if (!names) return void response.writeHead(400).end("not an OTLP trace export");
  for (const span of names) console.log(JSON.stringify({ projectId, span }));
  response
    .writeHead(200, { "content-type": json ? "application/json" : "application/x-protobuf" })
    .end(json ? "{}" : "");
}

const server = createServer((request, response) => {
  if (request.method === "POST" && request.url === "/v1/traces")
    guard(request, response, () => receive(request, response));
  else response.writeHead(404).end();
});

server.listen(Number(process.env.PORT ?? 3000), "127.0.0.1", () => {
  console.error(`receiving on http://127.0.0.1:${(server.address() as AddressInfo).port}/v1/traces`);
});
