import { createRegistry, type JsonValue, type Message, toJson } from "@bufbuild/protobuf";
import { file_strathon_auth_v1_api_key } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { file_strathon_auth_v1_audit } from "../../gen/strathon/auth/v1/audit_pb.js";
import { file_strathon_auth_v1_project } from "../../gen/strathon/auth/v1/project_pb.js";
import { file_strathon_auth_v1_usage } from "../../gen/strathon/auth/v1/usage_pb.js";
import { invalid } from "../keys/failure.js";
import { unquote } from "./options.js";
import { authInterceptor, createServices, type Services } from "./services.js";
import { type ConnectionOptions, openConnection } from "./transport.js";

export interface ManagementOptions extends ConnectionOptions {
  /** The key that makes the calls. */
  apiKey: string;
  /** The slug or id of the project to act in, unless a call's own `Strathon-Project` header names one. */
  project?: string | undefined;
  /** Default 30,000. A change to a key takes about half a second. */
  timeoutMs?: number;
}

export interface ManagementClient extends Services {
  close(): void;
}

function checkApiKey(apiKey: unknown): string {
  const key = typeof apiKey === "string" ? unquote(apiKey) : undefined;
  // Headers would refuse a control character with an error that quotes the key.
  if (key === undefined || /[^ -~]/.test(key)) throw invalid("apiKey", "must be a key, `stra_...`");
  if (/["']/.test(key)) throw invalid("apiKey", "has a stray quote");
  return key;
}

/** Creates a client for managing keys and projects, and for reading usage and the audit log. */
export function createManagementClient({
  apiKey,
  project,
  timeoutMs = 30_000,
  ...options
}: ManagementOptions): ManagementClient {
  const { transport, drop } = openConnection(options, timeoutMs, [authInterceptor(checkApiKey(apiKey), project)]);
  return { ...createServices(transport), close: drop };
}

const schemas = createRegistry(
  file_strathon_auth_v1_api_key,
  file_strathon_auth_v1_audit,
  file_strathon_auth_v1_project,
  file_strathon_auth_v1_usage,
);

/**
 * Converts a call's result, or a message inside one, to protobuf JSON. `JSON.stringify` alone throws on its bigints.
 */
export function resultToJson(result: Message): JsonValue {
  const schema = schemas.getMessage(result?.$typeName);
  if (!schema) throw new TypeError("resultToJson takes the result of a management call, or a message inside one");
  return toJson(schema, result, { alwaysEmitImplicit: true });
}
