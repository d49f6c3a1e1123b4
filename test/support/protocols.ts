import { fromJson, toJson } from "@bufbuild/protobuf";
import { ConnectError, createClient } from "@connectrpc/connect";
import { codeToString } from "@connectrpc/connect/protocol-connect";
import { createConnectTransport, createGrpcWebTransport, Http2SessionManager } from "@connectrpc/connect-node";
import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { ProjectService } from "../../gen/strathon/auth/v1/project_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { defer } from "./cleanup.js";
import { ROOT } from "./process.js";

export const METHODS = [ApiKeyService, ProjectService, AuditService, UsageService].flatMap(
  (service) => service.methods,
);
export const PROTOCOLS = ["connect-json", "connect-proto-h2", "grpc-web", "grpc-js"];

const files = ["api_key", "project", "audit", "usage"].map((name) => `strathon/auth/v1/${name}.proto`);
export const grpcServices = grpc.loadPackageDefinition(loadSync(files, { includeDirs: [`${ROOT}proto`] })).strathon.auth
  .v1;

function grpcJs(origin) {
  const clients = {};
  return (method, request, headers) => {
    const { name } = method.parent;
    if (!clients[name]) {
      clients[name] = new grpcServices[name](new URL(origin).host, grpc.credentials.createInsecure());
      defer(() => clients[name].close());
    }
    const metadata = new grpc.Metadata();
    for (const entry of Object.entries(headers)) metadata.set(...entry);
    const message =
      typeof request.updateMask === "string" ? { ...request, updateMask: { paths: [request.updateMask] } } : request;
    return new Promise((resolve) =>
      clients[name][method.name](message, metadata, { deadline: Date.now() + 45_000 }, (error, response) =>
        resolve(error ? { code: codeToString(error.code), message: error.details } : { code: "ok", ...response }),
      ),
    );
  };
}

function connectEs(protocol, baseUrl) {
  const sessionManager = new Http2SessionManager(baseUrl);
  defer(() => sessionManager.abort());
  const transport = {
    "connect-json": () => createConnectTransport({ baseUrl, httpVersion: "1.1", useBinaryFormat: false }),
    "connect-proto-h2": () => createConnectTransport({ baseUrl, httpVersion: "2", sessionManager }),
    "grpc-web": () => createGrpcWebTransport({ baseUrl, httpVersion: "1.1" }),
  }[protocol]();
  return (method, request, headers) =>
    createClient(method.parent, transport)
      [method.localName](fromJson(method.input, request), { headers })
      .then(
        (response) => ({ code: "ok", ...toJson(method.output, response) }),
        (error) => ({ code: codeToString(ConnectError.from(error).code), message: error.rawMessage }),
      );
}

/** Calls an RPC by name. Resolves with `{ code: "ok", ...response }` or `{ code, message }`. */
export function rpcClient(protocol, origin) {
  const call = protocol === "grpc-js" ? grpcJs(origin) : connectEs(protocol, origin);
  return (name, request, key, headers = {}) =>
    call(
      METHODS.find((method) => method.name === name),
      request,
      key ? { authorization: `Bearer ${key}`, ...headers } : headers,
    );
}
