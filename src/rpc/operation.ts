// Wraps every management RPC. It authenticates the caller, opens a session for the handler, and delays the response to
// a change until no replica or client can still be using the old state.
import type { KeyObject } from "node:crypto";
import {
  create,
  type DescMessage,
  type DescMethodUnary,
  type DescService,
  type MessageInitShape,
  type MessageShape,
} from "@bufbuild/protobuf";
import type { Sql } from "postgres";
import { AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import type { WebhookHost } from "../audit/streams/hosts.js";
import { Failure, type FailureCode, INVALID_KEY, MISSING_HEADER } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import type { OwnScope } from "../keys/scopes.js";
import { keyFromHeader } from "../keys/token.js";
import { refusalOf } from "../keys/verdict.js";
import { waitOutLeases } from "../lease/wait.js";
import type { Pools } from "../store/connection/pools.js";
import { lockLiveKey } from "../store/live-keys.js";
import { confirmEarlierCommits } from "../store/standby-barrier.js";
import { lockProject, queueOnKey, type Tx, transaction } from "../store/transaction.js";
import type { Usage } from "../usage/usage.js";
import type { LiveKeys } from "../verify/live-keys.js";
import type { FindRecentlyEndedKey } from "../verify/recently-ended-keys.js";
import type { Verifier } from "../verify/verifier.js";
import { actingProjectId } from "./acting-project.js";
import { toFailure } from "./errors.js";

/** The headers and connection details of a management call. */
export interface Call {
  authorization: string | undefined;
  address: string | undefined;
  requestId: string;
  userAgent: string | undefined;
  /** The Strathon-Project header. */
  project: string | undefined;
  idempotencyKey: string | undefined;
  ifMatch: string | undefined;
  /**
   * True when the service itself reads a later page of a whole list. The request's `limit` is then not the caller's.
   */
  isLaterPage?: boolean;
}

export interface CallReport {
  rpc: string;
  requestId: string;
  keyId: string | undefined;
  failure: Failure | undefined;
  ms: number;
}

/** The services and settings that the RPC handlers use. */
export interface Backend {
  pools: Pools;
  keys: LiveKeys;
  findRecentlyEndedKey: FindRecentlyEndedKey;
  verifier: Verifier;
  usage: Usage;
  defaultScopes: string[];
  trustedProxies: string[];
  /** Starts the background job that marks the keys of deleted projects as revoked. */
  sweep(): void;
  /** Starts the background job that seals pending audit events. */
  seal(): void;
  /** The private key that signs checkpoints, if this replica has one. */
  auditKey: KeyObject | undefined;
  webhookHosts: WebhookHost[];
  onCall(report: CallReport): void;
}

/**
 * What an RPC does to keys, which decides what it locks and whether it waits. "add" creates keys in the project where
 * the call acts, and "change" changes keys there. "change elsewhere" changes a project that the request names, which
 * affects that project's keys. Both kinds of change respond only after every lease on the old state has ended.
 */
type Effect = "none" | "add" | "change" | "change elsewhere";

/**
 * A retry can get these failures because an earlier attempt succeeded, though its response was lost. That attempt may
 * have created, changed or revoked the key, or revoked the caller's own key.
 */
const MAYBE_ALREADY_DONE: FailureCode[] = [
  "not_found",
  "unauthenticated",
  "permission_denied",
  "already_exists",
  "aborted",
];

/** A deleted project's usage and audit log stay readable, because its last invoice may not have been written yet. */
const HISTORY_SERVICES: DescService[] = [UsageService, AuditService];

/** An authenticated call. */
export interface Session
  extends Pick<Backend, "pools" | "usage" | "defaultScopes" | "sweep" | "seal" | "auditKey" | "webhookHosts"> {
  sql: Sql;
  call: Call;
  /** The caller's key as it was verified, possibly from the cache. */
  key: LiveKey;
  /** The project that the call acts in, which may not be the caller's own. */
  projectId: string;
  /**
   * Runs `work` in a transaction, after locking the caller's key and checking it again. `caller` is that current state,
   * which may differ from `key`.
   */
  write<T>(work: (tx: Tx, caller: LiveKey) => Promise<T>): Promise<T>;
}

/** A management RPC. Its handler can be reached only through `run`, which authenticates before it reads input. */
export interface Operation<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  method: DescMethodUnary<I, O>;
  needs: OwnScope;
  /** Rejects with a Failure, and nothing else. */
  run(backend: Backend, call: Call, read: () => Promise<MessageShape<I>>): Promise<MessageShape<O>>;
}

async function openSession(
  backend: Backend,
  call: Call,
  key: LiveKey,
  needs: OwnScope,
  effect: Effect,
  readsHistory: boolean,
): Promise<Session> {
  const { requestId, userAgent, address: sourceIp } = call;
  const actor = { type: "api_key", id: key.id, display: key.name } as const;
  const sql = backend.pools.management;
  const projectId =
    call.project === undefined
      ? key.projectId
      : await actingProjectId(sql, key, "Strathon-Project", call.project, readsHistory);
  return {
    ...backend,
    sql,
    call,
    key,
    projectId,
    write: (work) =>
      transaction(backend.pools.management, { actor, requestId, sourceIp, userAgent }, async (tx) => {
        const writesKeys = effect === "add" || effect === "change";
        if (!writesKeys || projectId !== key.projectId) await queueOnKey(tx, key.id, "act");
        if (writesKeys) await lockProject(tx, projectId, effect);
        const caller = await lockLiveKey(tx, key.id);
        if (!caller) throw INVALID_KEY;
        const refusal = refusalOf(caller, [needs], call.address);
        if (refusal) throw refusal;
        // Check again, because the caller may have lost its scope, or the project may have been deleted, during the
        // wait for locks.
        await actingProjectId(tx.sql, caller, "Strathon-Project", projectId);
        return work(tx, caller);
      }),
  };
}

/**
 * Delays a failure that a retrying caller could take to mean "already done", so that it is as final as a success. It
 * waits until earlier commits have reached the synchronous standbys and every earlier lease has ended. If it cannot
 * confirm that, it returns the new error instead.
 */
async function waitUntilFinal(failure: Failure, { pools }: Backend): Promise<Failure> {
  if (failure === MISSING_HEADER || !MAYBE_ALREADY_DONE.includes(failure.code)) return failure;
  return Promise.all([confirmEarlierCommits(pools.management), waitOutLeases()]).then(() => failure, toFailure);
}

export function operation<I extends DescMessage, O extends DescMessage>(
  method: DescMethodUnary<I, O>,
  needs: OwnScope,
  effect: Effect,
  handle: (request: MessageShape<I>, session: Session) => Promise<MessageInitShape<O>>,
): Operation<I, O> {
  const changes = effect === "change" || effect === "change elsewhere";
  const readsHistory = effect === "none" && HISTORY_SERVICES.includes(method.parent);
  return {
    method,
    needs,
    async run(backend, call, read) {
      const startedAt = performance.now();
      let keyId: string | undefined;
      let failure: Failure | undefined;
      try {
        const secret = keyFromHeader(call.authorization);
        const grant = await backend.verifier.verify({
          secret,
          scopes: [needs],
          address: call.address,
          cost: 0,
          purpose: "management",
        });
        if (grant instanceof Failure) throw grant;
        keyId = grant.key.id;
        const session = await openSession(backend, call, grant.key, needs, effect, readsHistory);
        const response = await handle(await read(), session);
        if (changes) await waitOutLeases();
        return create(method.output, response);
      } catch (error) {
        failure = toFailure(error);
        const isRepeat = effect === "add" && failure.code === "already_exists";
        if (changes || isRepeat) failure = await waitUntilFinal(failure, backend);
        throw failure;
      } finally {
        const ms = Math.round(performance.now() - startedAt);
        backend.onCall({ rpc: method.name, requestId: call.requestId, keyId, failure, ms });
      }
    },
  };
}
