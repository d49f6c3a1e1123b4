// Wraps every management RPC. It authenticates the caller, opens a session for the handler, and delays the response to
// a change until no replica or client can still be using the old state.

import {
  create,
  type DescMessage,
  type DescMethodUnary,
  type DescService,
  type MessageInitShape,
  type MessageShape,
} from "@bufbuild/protobuf";
import { AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { UsageService } from "../../gen/strathon/auth/v1/usage_pb.js";
import { Failure, type FailureCode, MISSING_HEADER } from "../keys/failure.js";
import type { OwnScope } from "../keys/scopes.js";
import { keyFromHeader } from "../keys/token.js";
import { waitOutLeases } from "../lease/wait.js";
import { confirmEarlierCommits } from "../store/standby-barrier.js";
import type { Backend, Call } from "./backend.js";
import { toFailure } from "./errors.js";
import { type Effect, openSession, type Session } from "./session.js";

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

/** A management RPC. Its handler can be reached only through `run`, which authenticates before it reads input. */
export interface Operation<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  method: DescMethodUnary<I, O>;
  needs: OwnScope;
  /** Rejects with a Failure, and nothing else. */
  run(backend: Backend, call: Call, read: () => Promise<MessageShape<I>>): Promise<MessageShape<O>>;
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
  const changes = effect === "change keys" || effect === "change project";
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
        const isRepeat = effect === "add keys" && failure.code === "already_exists";
        if (changes || isRepeat) failure = await waitUntilFinal(failure, backend);
        throw failure;
      } finally {
        const ms = Math.round(performance.now() - startedAt);
        backend.onCall({ rpc: method.name, requestId: call.requestId, keyId, failure, ms });
      }
    },
  };
}
