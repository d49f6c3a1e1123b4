// The console's only way to the service.
import { isMessage } from "@bufbuild/protobuf";
import { Code, ConnectError, type Interceptor } from "@connectrpc/connect";
import { createGrpcWebTransport } from "@connectrpc/connect-web";
import { ApiKeyService } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { ListProjectsRequestSchema } from "../../gen/strathon/auth/v1/project_pb.js";
import {
  assertProjectsFiltered,
  assertUnderstood,
  authInterceptor,
  createServices,
  type Services,
} from "../client/services.js";
import { Failure } from "../keys/failure.js";
import { keyFromHeader, keyFromToken } from "../keys/token.js";
import { oldReplicaInterceptor } from "./old-replica.js";

const TIMEOUT_MS = 30_000;

export const KEY_ENDED = "Your key no longer works. It has been revoked or disabled, or has expired.";

/** Whoever is signed in. */
export interface Caller {
  secret: string;
  id: string;
  name: string;
  projectId: string;
  /** Its slug, or failing that its id. */
  project: string;
  scopes: string[];
}

export function hasCode(error: unknown, code: Code): boolean {
  return error instanceof ConnectError && error.code === code;
}

export function messageOf(error: unknown): string {
  if (!(error instanceof ConnectError)) return error instanceof Error ? error.message : String(error);
  const isAway = [Code.Unknown, Code.Unavailable, Code.DeadlineExceeded].includes(error.code);
  return isAway ? "The service cannot answer right now. Try again." : error.rawMessage;
}

/** Uses gRPC-Web, where a refusal is not an HTTP error that the browser would log. */
function connectWith(interceptors: Interceptor[]): Services {
  const baseUrl = new URL("..", location.href).href;
  return createServices(createGrpcWebTransport({ baseUrl, interceptors, defaultTimeoutMs: TIMEOUT_MS }));
}

export function connect(secret: string, project: string | undefined, onRefused: () => void): Services {
  const watch: Interceptor = (next) => async (request) => {
    const response = await next(request).catch((error: unknown) => {
      if (hasCode(error, Code.Unauthenticated)) onRefused();
      throw error;
    });
    if (request.method === ApiKeyService.method.listKeys) assertUnderstood(response.header);
    const { message } = request;
    if (isMessage(message, ListProjectsRequestSchema) && (message.search || message.cursor || message.nearLimit)) {
      assertProjectsFiltered(response.header);
    }
    return response;
  };
  return connectWith([watch, oldReplicaInterceptor, authInterceptor(secret, project)]);
}

/** Takes a key, bare or after "Bearer". It spends nothing from a limit, and is not counted as usage. */
export async function signIn(pasted: string): Promise<Caller> {
  const secret = /^\s*bearer\s/i.test(pasted) ? keyFromHeader(pasted) : keyFromToken(pasted);
  if (secret instanceof Failure)
    throw new ConnectError("That is not a key. A key starts with stra_.", Code.Unauthenticated);
  const { keys } = connectWith([authInterceptor(secret, undefined)]);
  try {
    const { keyId: id, name, projectId, projectSlug, scopes } = await keys.verifyKey({ key: secret, refresh: true });
    return { secret, id, name, projectId, project: projectSlug || projectId, scopes };
  } catch (error) {
    if (!hasCode(error, Code.PermissionDenied)) throw error;
    // It has an allow-list. A browser does not know its own address, but a management call is judged by the real one.
    const { apiKey } = await keys.identifyKey({ key: secret });
    if (!apiKey) throw error;
    const { id, name, projectId, scopes } = apiKey;
    return { secret, id, name, projectId, project: projectId, scopes };
  }
}
