import { DiagLogLevel, diag } from "@opentelemetry/api";
import { OTLPTraceExporter as JsonExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { OTLPTraceExporter as ProtobufExporter } from "@opentelemetry/exporter-trace-otlp-proto";
import { BasicTracerProvider } from "@opentelemetry/sdk-trace-base";
import { expect, test } from "vitest";
import { createVerifier, requireKeyInterceptor } from "../../src/client/index.js";
import { defer } from "../support/cleanup.js";
import { metric } from "../support/metrics.js";
import { eventually, must, start } from "../support/process.js";
import { reservedPort, startReplica, startService } from "../support/service.js";
import { startOtlpServer } from "./otlp-server.js";
import { buildGo } from "./tools.js";

async function startExample({ origin }) {
  const env = { STRATHON_ENDPOINT: origin, PORT: "0" };
  const receiver = start(process.execPath, ["--import", "tsx", "examples/otlp-receiver/receiver.ts"], { env });
  return { receiver, url: (await receiver.says(/http:\S+\/v1\/traces/))[0] };
}

test.each([
  ["JSON", JsonExporter, "none"],
  ["gzipped protobuf", ProtobufExporter, "gzip"],
])("the OpenTelemetry exporter and the example receiver, in %s", async (_, Exporter, compression) => {
  const service = await startService(await reservedPort());
  const project = await service.project();
  const { id, key } = await service.mint({}, project.api_key);
  const { receiver, url } = await startExample(service);
  const exporter = new Exporter({ url, compression, headers: { authorization: `Bearer ${key}` } });
  defer(() => exporter.shutdown());
  const said = [];
  const hear = (line) => said.push(line);
  diag.setLogger(
    { error: hear, warn: hear, info: hear, debug: hear, verbose: hear },
    { logLevel: DiagLogLevel.ALL, suppressOverrideMessage: true },
  );

  /** Resolves with the HTTP status at which the exporter gave up, or 200. */
  function send(name) {
    const span = new BasicTracerProvider().getTracer("test").startSpan(name);
    span.end();
    return new Promise((resolve) => exporter.export([span], ({ error }) => resolve(error ? error.code : 200)));
  }

  expect(await send("before")).toBe(200);

  await service.stop();
  await new Promise((leaseOver) => setTimeout(leaseOver, 500));
  const during = send("during the outage");
  await eventually(() => expect(said.join("\n")).toContain("Scheduling export retry"));
  const restarted = await startReplica(service.url, { STRATHON_AUTH_PORT: String(service.port) });
  expect(await during).toBe(200);

  await restarted.rest("DELETE", `/v1/api_keys/${id}`, undefined, project.api_key);
  expect(await send("after the revoke")).toBe(401);
  await receiver.stop();
  expect(
    receiver.stdout
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line)),
  ).toEqual([
    { projectId: project.id, span: "before" },
    { projectId: project.id, span: "during the outage" },
  ]);
});

const RECEIVERS = {
  async http(service) {
    const { receiver, url } = await startExample(service);
    return { url, spans: () => receiver.stdout.match(/span-[a-z]/g) };
  },
  async grpc({ origin: endpoint }) {
    const verifier = createVerifier({ endpoint });
    defer(verifier.close);
    const { origin, exports } = await startOtlpServer({ interceptors: [requireKeyInterceptor(verifier)] });
    return { url: origin, spans: () => exports.flatMap(({ spans }) => spans) };
  },
};

test.each(["http", "grpc"])(
  "an exporter that meets a limit over %s waits, retries and loses no span",
  async (protocol) => {
    const service = await startService({ STRATHON_AUTH_METRICS_PORT: "0" });
    const { key } = await service.mint({ limits: [{ amount: 2, per: "second" }] });
    const { url, spans } = await RECEIVERS[protocol](service);
    const names = [..."abcdefgh"].map((letter) => `span-${letter}`);
    const output = await must(await buildGo("exporter"), [protocol, new URL(url).host, key, ...names]);
    expect(output).toBe(names.map((name) => `${name} sent\n`).join(""));
    await eventually(() => expect(spans()).toEqual(names));
    // An exporter that waits as long as it is told is refused once in a window.
    expect([1, 2, 3]).toContain(await metric(service, 'verifications_total{outcome="resource_exhausted"}'));
  },
);
