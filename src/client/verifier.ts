import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { ApiKeyService, type VerifyKeyResult } from "../../gen/strathon/auth/v1/api_key_pb.js";
import { bareAddress } from "../keys/address.js";
import { Failure, unavailable } from "../keys/failure.js";
import { digestOf, keyFromHeader } from "../keys/token.js";
import { scopeRefusalOf } from "../keys/verdict.js";
import { type Answer, createLeases, type Question } from "../lease/leases.js";
import { type Identity, toIdentity } from "./identity.js";
import { refuseUnknown } from "./options.js";
import { type OnError, report, warnSparingly } from "./report.js";
import { type ConnectionOptions, openConnection } from "./transport.js";

export interface VerifierOptions extends ConnectionOptions {
  /** How long a verification may take before it fails as `unavailable`. Default 2,000. */
  timeoutMs?: number;
  /** The most answers to keep. Default 10,000. */
  maxCacheEntries?: number;
  /** Called for each verification that fails as `unavailable`, with the reason in `cause`. Default: a rare warning. */
  onError?: OnError;
}

export interface Requirements {
  /** The key must hold all of these. */
  scopes?: readonly string[];
  /** Your caller's address, with or without a port. Keys that have an allow-list are refused without it. */
  clientIp?: string;
}

export interface Verifier {
  /** Takes the Authorization header as it came. Rejects with a `Failure` unless the key may pass. */
  verify(authorization: string | null | undefined, requirements?: Requirements): Promise<Identity>;
  /** Drops the connection. An idle one does not keep the process alive, so this is optional. */
  close(): void;
}

interface Query {
  key: string;
  clientIp: string;
}

function toAnswer({ result }: VerifyKeyResult): Answer<Identity> {
  if (result.case === "identity") return { value: toIdentity(result.value), leaseMs: result.value.leaseMs };
  const { code, message = "" } = result.value ?? {};
  return code === "unauthenticated" || code === "permission_denied"
    ? new Failure(code, message)
    : unavailable(result.value);
}

export function createVerifier({
  timeoutMs = 2000,
  maxCacheEntries = 10_000,
  onError,
  ...options
}: VerifierOptions = {}): Verifier {
  if (onError !== undefined && typeof onError !== "function") throw new TypeError("onError must be a function");
  const connection = openConnection(options, timeoutMs);
  const onOutage = onError ?? warnSparingly(connection.origin);
  const service = createClient(ApiKeyService, connection.transport);
  const leases = createLeases({ lookUp, maxEntries: maxCacheEntries, maxInFlight: 4, deadlineMs: timeoutMs });

  /** Verifying twice does no harm. The call may have crossed a restart, or another replica may be able to answer. */
  function isWorthRepeating({ code, metadata }: ConnectError): boolean {
    if (code === Code.DeadlineExceeded) return false;
    return !metadata.has("retry-after") || connection.willReconnect();
  }

  async function lookUp(questions: Question<Query>[], retries = 1): Promise<Answer<Identity>[]> {
    try {
      const { results } = await service.batchVerifyKeys({ requests: questions.map(({ query }) => query) });
      if (results.length !== questions.length) throw new Error("the results do not match the requests");
      return results.map(toAnswer);
    } catch (error) {
      if (retries > 0 && isWorthRepeating(ConnectError.from(error))) return lookUp(questions, retries - 1);
      throw error;
    }
  }

  return {
    async verify(authorization, { scopes = [], clientIp, ...unknown } = {}) {
      refuseUnknown(unknown, "scopes, clientIp");
      const key = keyFromHeader(authorization);
      if (key instanceof Failure) throw key;
      // The service checks the address, so an answer holds for that address alone. Scopes are checked here.
      const query = { key, clientIp: bareAddress(String(clientIp ?? "")) ?? "" };
      const id = digestOf(key) + query.clientIp;
      const lease = leases.held(id, query, performance.now()) ?? (await leases.fetch(id, query));
      if (lease instanceof Failure) {
        if (lease.code === "unavailable") void report(onOutage, lease);
        throw lease;
      }
      const refusal = scopeRefusalOf(lease.value, scopes);
      if (refusal) throw refusal;
      return lease.value;
    },
    close: connection.drop,
  };
}
