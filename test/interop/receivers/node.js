// Arguments: the adapter and the port.
import { createServer } from "node:http";
import { Metadata, Server, ServerCredentials } from "@grpc/grpc-js";
import { serve } from "@hono/node-server";
import { createVerifier, fetchRequireKey, optionalIdentityOf, requireKey } from "strathon-auth/client";
import { grpcRequireKey } from "strathon-auth/grpc-js";
import { createFakeVerifier } from "strathon-auth/testing";

const TRACES = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
const METRICS = "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export";
const HEALTH = "/grpc.health.v1.Health/Check";

const [adapter, port] = process.argv.slice(2);
const verifier = process.env.FAKE_VERIFIER
  ? createFakeVerifier({ stra_test_key_0001: { keyId: "test-key", projectSlug: "acme", scopes: ["traces:write"] } })
  : createVerifier();

function guards(create, header, pathOf) {
  const guard = (scope, costHeader, skip) =>
    create(verifier, {
      scopes: [scope],
      trustedProxies: ["127.0.0.1"],
      cost: (request) => Number(header(request, costHeader) ?? 1),
      skip: (subject) => skip(pathOf(subject)),
    });
  return [
    guard("traces:write", "x-cost", (path) => ["/health", HEALTH].includes(path)),
    guard("metrics:write", "x-second-cost", (path) => !["/v1/metrics", METRICS].includes(path)),
  ];
}

const shown = (identity) => ({
  "x-caller": identity
    ? [identity.projectSlug, identity.keyId, identity.projectMetadata.plan].join(" ").trim()
    : "nobody",
});

if (adapter === "http") {
  const [first, second] = guards(
    requireKey,
    ({ headers }, name) => headers[name],
    ({ url }) => url,
  );
  createServer((request, response) => {
    const answer = () => response.writeHead(200, shown(optionalIdentityOf(request))).end();
    first(request, response, () => second(request, response, answer));
  }).listen(port, "127.0.0.1");
} else if (adapter === "fetch") {
  const [first, second] = guards(
    fetchRequireKey,
    ({ headers }, name) => headers.get(name),
    ({ url }) => new URL(url).pathname,
  );
  const answer = (identity) => new Response(null, { headers: shown(identity) });
  const fetch = (request, { incoming }) =>
    first(request, () => second(request, answer, incoming), incoming.socket.remoteAddress);
  serve({ fetch, port, hostname: "127.0.0.1" });
} else {
  const server = new Server({
    interceptors: guards(grpcRequireKey, (metadata, name) => metadata.get(name)[0], String),
  });
  const same = (bytes) => bytes;
  const handle = ({ metadata }, done) =>
    done(null, Buffer.alloc(0), Metadata.fromHttp2Headers(shown(optionalIdentityOf(metadata))));
  for (const method of [TRACES, METRICS, HEALTH]) server.register(method, handle, same, same, "unary");
  server.bindAsync(`127.0.0.1:${port}`, ServerCredentials.createInsecure(), () => {});
}
