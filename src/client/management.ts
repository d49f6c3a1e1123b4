import { type Client, Code, ConnectError, createClient, type Interceptor } from "@connectrpc/connect";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { ProjectService } from "../../gen/strathon/auth/v1/project_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { invalid } from "../keys/failure.js";
import { PROJECT_HEADER, REVISION_HEADER } from "../keys/headers.js";
import { unquote } from "./options.js";
import { type ConnectionOptions, openConnection } from "./transport.js";

export interface ManagementOptions extends ConnectionOptions {
  /** The key that makes the calls. */
  apiKey: string;
  /** The slug or id of the project to act in, unless a call's own `Strathon-Project` header names one. */
  project?: string | undefined;
  /** Default 30,000. A change to a key takes about half a second. */
  timeoutMs?: number;
}

/** Calls reject with a `ConnectError`. */
export interface ManagementClient {
  keys: Client<typeof ApiKeyService>;
  projects: Client<typeof ProjectService>;
  audit: Client<typeof AuditService>;
  usage: Client<typeof UsageService>;
  close(): void;
}

function checkApiKey(apiKey: unknown): string {
  const key = typeof apiKey === "string" ? unquote(apiKey) : undefined;
  // Headers would refuse a control character with an error that quotes the key.
  if (key === undefined || /[^ -~]/.test(key)) throw invalid("apiKey", "must be a key, `stra_...`");
  if (/["']/.test(key)) throw invalid("apiKey", "has a stray quote");
  return key;
}

/** Refuses an answer that would pass for what was asked, from a replica that has ignored part of the question. */
export function assertUnderstood(responseHeader: Headers): void {
  if (responseHeader.has(REVISION_HEADER)) return;
  const problem = "a replica of version 0.1.0 answered, in the caller's own project and with no filter. Upgrade it";
  throw new ConnectError(problem, Code.FailedPrecondition, responseHeader);
}

const checkProject: Interceptor = (next) => async (request) => {
  if (!request.header.has(PROJECT_HEADER)) return next(request);
  const response = await next(request).catch((error: unknown) => {
    if (error instanceof ConnectError && error.code === Code.NotFound) assertUnderstood(error.metadata);
    throw error;
  });
  assertUnderstood(response.header);
  return response;
};

export function createManagementClient({
  apiKey,
  project,
  timeoutMs = 30_000,
  ...options
}: ManagementOptions): ManagementClient {
  const key = checkApiKey(apiKey);
  if (project !== undefined && !/^[ -~]+$/.test(project)) throw invalid("project", "must be a project's slug or id");
  const authorize: Interceptor = (next) => (request) => {
    request.header.set("authorization", `Bearer ${key}`);
    if (project !== undefined && !request.header.has(PROJECT_HEADER)) request.header.set(PROJECT_HEADER, project);
    return next(request);
  };
  const { transport, drop } = openConnection(options, timeoutMs, [authorize, checkProject]);
  return {
    keys: createClient(ApiKeyService, transport),
    projects: createClient(ProjectService, transport),
    audit: createClient(AuditService, transport),
    usage: createClient(UsageService, transport),
    close: drop,
  };
}
