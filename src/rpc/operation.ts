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
import { holdLiveKey } from "../store/live-keys.js";
import { confirmEarlierCommits } from "../store/standby-barrier.js";
import { lockProject, queueOnKey, type Tx, transaction } from "../store/transaction.js";
import type { Usage } from "../usage/usage.js";
import type { LiveKeys } from "../verify/live-keys.js";
import type { FindRecentlyEndedKey } from "../verify/recently-ended-keys.js";
import type { Verifier } from "../verify/verifier.js";
import { actingProjectId } from "./acting-project.js";
import { toFailure } from "./errors.js";

/** What a management call carries besides its message. */
export interface Call {
  authorization: string | undefined;
  address: string | undefined;
  requestId: string;
  userAgent: string | undefined;
  /** The Strathon-Project header. */
  project: string | undefined;
  idempotencyKey: string | undefined;
  ifMatch: string | undefined;
  /** Set when the service reads a later page of a whole list. The request's `limit` is then not the caller's. */
  isLaterPage?: boolean;
}

export interface CallReport {
  rpc: string;
  requestId: string;
  keyId: string | undefined;
  failure: Failure | undefined;
  ms: number;
}

/** What the handlers are built on. */
export interface Backend {
  pools: Pools;
  keys: LiveKeys;
  findRecentlyEndedKey: FindRecentlyEndedKey;
  verifier: Verifier;
  usage: Usage;
  defaultScopes: string[];
  trustedProxies: string[];
  /** Starts to mark the keys of deleted projects revoked, in the background. */
  sweep(): void;
  /** Starts to seal the audit events that wait, in the background. */
  seal(): void;
  /** The private key that signs checkpoints, if this replica has one. */
  auditKey: KeyObject | undefined;
  webhookHosts: WebhookHost[];
  onCall(report: CallReport): void;
}

/**
 * What an RPC does to keys, which decides its lock and its wait. One that changes keys, in the caller's project or in
 * another, answers only when no lease on their earlier state is left.
 */
type Effect = "none" | "add" | "change" | "change elsewhere";

/** An earlier attempt that died or timed out may be the cause: it made, changed or ended the key, or ended the caller's own. */
const MAYBE_ALREADY_DONE: FailureCode[] = [
  "not_found",
  "unauthenticated",
  "permission_denied",
  "already_exists",
  "aborted",
];

/** A deleted project's usage and audit log stay readable, since its last invoice may still be to come. */
const HISTORY_SERVICES: DescService[] = [UsageService, AuditService];

/** An authenticated call. */
export interface Session
  extends Pick<Backend, "pools" | "usage" | "defaultScopes" | "sweep" | "seal" | "auditKey" | "webhookHosts"> {
  sql: Sql;
  call: Call;
  /** The caller as it was leased. */
  key: LiveKey;
  /** Where the call acts, which need not be the caller's own project. */
  projectId: string;
  /** Runs a transaction. `caller` is the key as it is in there, which may differ from the leased one. */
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
        const caller = await holdLiveKey(tx, key.id);
        if (!caller) throw INVALID_KEY;
        const refusal = refusalOf(caller, [needs], call.address);
        if (refusal) throw refusal;
        // Again, since the caller may have lost the right, or the project been deleted, while this waited for locks.
        await actingProjectId(tx.sql, caller, "Strathon-Project", projectId);
        return work(tx, caller);
      }),
  };
}

/** What to answer to a change that failed. A refusal that could mean "done" must be as final as a success. */
async function settle(failure: Failure, { pools }: Backend): Promise<Failure> {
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
        if (changes || isRepeat) failure = await settle(failure, backend);
        throw failure;
      } finally {
        const ms = Math.round(performance.now() - startedAt);
        backend.onCall({ rpc: method.name, requestId: call.requestId, keyId, failure, ms });
      }
    },
  };
}
