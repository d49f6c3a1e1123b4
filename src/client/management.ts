import { type Client, createClient, type Interceptor } from "@connectrpc/connect";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { ProjectService } from "../../gen/strathon/auth/v1/project_pb.js";
import { invalid } from "../keys/failure.js";
import { type ConnectionOptions, openConnection } from "./transport.js";

export interface ManagementOptions extends ConnectionOptions {
  /** The key that makes the calls. */
  apiKey: string;
  /** Default 30,000. A change to a key takes about half a second. */
  timeoutMs?: number;
}

/** Calls reject with a `ConnectError`. */
export interface ManagementClient {
  keys: Client<typeof ApiKeyService>;
  projects: Client<typeof ProjectService>;
  audit: Client<typeof AuditService>;
  close(): void;
}

export function createManagementClient({
  apiKey,
  timeoutMs = 30_000,
  ...options
}: ManagementOptions): ManagementClient {
  // Headers would refuse a control character with an error that quotes the key.
  if (typeof apiKey !== "string" || /[^ -~]/.test(apiKey.trim())) throw invalid("apiKey", "must be a key, `stra_...`");
  const authorize: Interceptor = (next) => (request) => {
    request.header.set("authorization", `Bearer ${apiKey.trim()}`);
    return next(request);
  };
  const { transport, drop } = openConnection(options, timeoutMs, [authorize]);
  return {
    keys: createClient(ApiKeyService, transport),
    projects: createClient(ProjectService, transport),
    audit: createClient(AuditService, transport),
    close: drop,
  };
}
