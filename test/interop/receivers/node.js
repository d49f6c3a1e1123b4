// Arguments: the adapter and the port.
import { createServer } from "node:http";
import { Metadata, Server, ServerCredentials } from "@grpc/grpc-js";
import { serve } from "@hono/node-server";
import { createVerifier, fetchRequireKey, identityOf, requireKey } from "strathon-auth/client";
import { grpcRequireKey } from "strathon-auth/grpc-js";

const [adapter, port] = process.argv.slice(2);
const verifier = createVerifier();
const options = (costIn) => ({
  scopes: ["traces:write"],
  trustedProxies: ["127.0.0.1"],
  cost: (request) => Number(costIn(request) ?? 1),
});
const shown = ({ projectSlug, keyId, projectMetadata: { plan } }) => ({
  "x-caller": [projectSlug, keyId, plan].join(" ").trim(),
});

if (adapter === "http") {
  const guard = requireKey(
    verifier,
    options(({ headers }) => headers["x-cost"]),
  );
  createServer((request, response) =>
    guard(request, response, () => response.writeHead(200, shown(identityOf(request))).end()),
  ).listen(port, "127.0.0.1");
} else if (adapter === "fetch") {
  const guard = fetchRequireKey(
    verifier,
    options(({ headers }) => headers.get("x-cost")),
  );
  const fetch = (request, { incoming }) =>
    guard(request, (identity) => new Response(null, { headers: shown(identity) }), incoming.socket.remoteAddress);
  serve({ fetch, port, hostname: "127.0.0.1" });
} else {
  const server = new Server({
    interceptors: [
      grpcRequireKey(
        verifier,
        options((metadata) => metadata.get("x-cost")[0]),
      ),
    ],
  });
  const same = (bytes) => bytes;
  const handle = ({ metadata }, done) =>
    done(null, Buffer.alloc(0), Metadata.fromHttp2Headers(shown(identityOf(metadata))));
  server.register("/opentelemetry.proto.collector.trace.v1.TraceService/Export", handle, same, same, "unary");
  server.bindAsync(`127.0.0.1:${port}`, ServerCredentials.createInsecure(), () => {});
}
