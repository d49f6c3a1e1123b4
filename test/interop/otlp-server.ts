import { createServer } from "node:http2";
import { create, createFileRegistry, fromBinary, toBinary } from "@bufbuild/protobuf";
import { BinaryReader } from "@bufbuild/protobuf/wire";
import { DurationSchema, FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { Client, credentials, Metadata } from "@grpc/grpc-js";
import { defer } from "../support/cleanup.js";
import { listening } from "../support/process.js";

const PACKAGE = "opentelemetry.proto.collector.trace.v1";
export const EXPORT = `/${PACKAGE}.TraceService/Export`;
export const EXPORT_METRICS = "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export";
export const HEALTH_CHECK = "/grpc.health.v1.Health/Check";

// Its messages declare no fields, and keep all that they are sent as unknown ones.
const file = create(FileDescriptorProtoSchema, {
  name: "trace_service.proto",
  package: PACKAGE,
  syntax: "proto3",
  messageType: [{ name: "Opaque" }],
  service: [
    {
      name: "TraceService",
      method: [{ name: "Export", inputType: `.${PACKAGE}.Opaque`, outputType: `.${PACKAGE}.Opaque` }],
    },
  ],
});
const { method } = createFileRegistry(file, () => undefined).getService(`${PACKAGE}.TraceService`);

/** An OTLP/gRPC receiver. `exports` gathers each request's headers, and the names like `span-a` that are in it. */
export async function startOtlpServer(options = {}) {
  const exports = [];
  const routes = (router) =>
    router.rpc(method.export, (request, { requestHeader }) => {
      const text = Buffer.from(toBinary(method.export.input, request)).toString("latin1");
      exports.push({ spans: text.match(/span-[a-z]/g), headers: Object.fromEntries(requestHeader) });
      return {};
    });
  const server = createServer(connectNodeAdapter({ routes, ...options }));
  server.on("session", (session) => defer(() => session.destroy()));
  const streams = [];
  server.on("stream", (_, headers) => streams.push(headers));
  return { origin: await listening(server), exports, streams };
}

const CODES = { 0: 200, 3: 400, 16: 401, 7: 403, 8: 429, 14: 503 };

/** The seconds in the trailer that Python's exporter reads, or undefined if there is none. */
export function retryDelayIn({ "google.rpc.retryinfo-bin": bytes }) {
  if (!bytes?.length) return undefined;
  const reader = new BinaryReader(bytes);
  return reader.tag()[0] === 1 ? Number(fromBinary(DurationSchema, reader.bytes()).seconds) : Number.NaN;
}

/** As in HTTP, the values of a name that was sent twice are joined. */
const fieldsOf = (metadata) =>
  Object.fromEntries(
    Object.entries(metadata.toJSON()).map(([name, values]) => [
      name,
      values.length > 1 ? values.join(", ") : values[0],
    ]),
  );

/** Sends an OTLP export with grpc-js. Its result is put in HTTP's terms, with a RetryInfo as `retry-after`. */
export function otlpCaller(address, path = EXPORT) {
  const client = new Client(address, credentials.createInsecure());
  defer(() => client.close());
  const same = (bytes) => bytes;
  return (sent, message = Buffer.alloc(0)) =>
    new Promise((resolve) => {
      const headers = {};
      const metadata = Metadata.fromHttp2Headers(sent);
      const call = client.makeUnaryRequest(path, same, same, message, metadata, () => {});
      call.on("metadata", (given) => Object.assign(headers, fieldsOf(given)));
      call.on("status", ({ code, details, metadata: trailers }) => {
        Object.assign(headers, fieldsOf(trailers));
        if (code === 8) {
          const bytes = headers["grpc-status-details-bin"];
          headers["retry-after"] = bytes?.includes("type.googleapis.com/google.rpc.RetryInfo")
            ? "RetryInfo"
            : undefined;
        }
        resolve({ status: CODES[code] ?? `${code} ${details}`, detail: details, headers });
      });
    });
}
