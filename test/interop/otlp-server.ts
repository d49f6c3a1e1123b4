import { createServer } from "node:http2";
import { create, createFileRegistry, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { connectNodeAdapter } from "@connectrpc/connect-node";
import { defer } from "../support/cleanup.js";
import { listening } from "../support/process.js";

const PACKAGE = "opentelemetry.proto.collector.trace.v1";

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
  return { origin: await listening(server), exports };
}
