// The management RPCs over any transport. It runs in a browser too.
import {
  type CallOptions,
  type Client,
  Code,
  ConnectError,
  createClient,
  type Interceptor,
  type Transport,
} from "@connectrpc/connect";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { ProjectService } from "../../gen/strathon/auth/v1/project_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { invalid } from "../keys/failure.js";
import { PROJECT_HEADER, REVISION_HEADER } from "../keys/headers.js";

/** Calls reject with a `ConnectError`. */
export interface Services {
  keys: Client<typeof ApiKeyService>;
  projects: Client<typeof ProjectService>;
  audit: Client<typeof AuditService>;
  usage: Client<typeof UsageService>;
}

export function createServices(transport: Transport): Services {
  return {
    keys: createClient(ApiKeyService, transport),
    projects: createClient(ProjectService, transport),
    audit: createClient(AuditService, transport),
    usage: createClient(UsageService, transport),
  };
}

/** Throws if a replica of version 0.1.0 answered. It ignores filters and the project header, but reports success. */
export function assertUnderstood(responseHeader: Headers): void {
  if (responseHeader.has(REVISION_HEADER)) return;
  const problem = "a replica of version 0.1.0 answered, in the caller's own project and with no filter. Upgrade it";
  throw new ConnectError(problem, Code.FailedPrecondition, responseHeader);
}

/** Whether a replica of 0.2.0 or older may have answered. Later versions send a revision of 3 or more. */
export function isOldReplica(responseHeader: Headers): boolean {
  return !(Number(responseHeader.get(REVISION_HEADER)) >= 3);
}

/**
 * Throws if a replica of version 0.2.0 or older answered. It lists all projects, whatever page or search was asked for.
 */
export function assertProjectsFiltered(responseHeader: Headers): void {
  if (!isOldReplica(responseHeader)) return;
  const problem = "a replica of version 0.2.0 or older answered, which cannot search or page projects. Upgrade it";
  throw new ConnectError(problem, Code.FailedPrecondition, responseHeader);
}

/** Makes each call with this key, and in this project unless the call names its own. */
export function authInterceptor(key: string, project: string | undefined): Interceptor {
  if (project !== undefined && !/^[ -~]+$/.test(project)) throw invalid("project", "must be a project's slug or id");
  return (next) => async (request) => {
    request.header.set("authorization", `Bearer ${key}`);
    if (project !== undefined && !request.header.has(PROJECT_HEADER)) request.header.set(PROJECT_HEADER, project);
    if (!request.header.has(PROJECT_HEADER)) return next(request);
    const response = await next(request).catch((error: unknown) => {
      if (error instanceof ConnectError && error.code === Code.NotFound) assertUnderstood(error.metadata);
      throw error;
    });
    assertUnderstood(response.header);
    return response;
  };
}

export function inProject(slugOrId: string): CallOptions {
  return { headers: { [PROJECT_HEADER]: slugOrId } };
}

/** Returns a `catch` handler that turns errors with these codes into undefined, and rethrows all others. */
export function ignoreCodes(...codes: Code[]): (error: unknown) => undefined {
  return (error) => {
    if (!codes.includes(ConnectError.from(error).code)) throw error;
  };
}
