// Gives the handler of an authenticated management call the project that it acts in, and its only ways to reach the
// database.

import { INVALID_KEY } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import { holds, type OwnScope } from "../keys/scopes.js";
import { refusalOf } from "../keys/verdict.js";
import type { Turn } from "../store/connection/turns.js";
import { lockLiveKey } from "../store/live-keys.js";
import type { Reader, WithConnection } from "../store/reader.js";
import { lockProject, type Origin, queueOnKey, type Tx, transaction } from "../store/transaction.js";
import { actingProjectId } from "./acting-project.js";
import type { Backend, Call } from "./backend.js";

/**
 * What an RPC writes, which decides what it locks and whether it waits. A change to keys or to a project responds only
 * after every lease on the old state has ended.
 */
export type Effect = "none" | "add keys" | "change keys" | "change streams" | "add project" | "change project";

/** What a write changes, where that decides which other writes it queues behind. */
interface WriteTarget {
  /** The slug of the project that a "change project" call changes. */
  slug?: string;
  /** The id of the key that it revokes. */
  revokes?: string;
}

/** An authenticated call. */
export interface Session
  extends Reader,
    Pick<Backend, "usage" | "defaultScopes" | "sweep" | "seal" | "auditKey" | "webhookHosts"> {
  call: Call;
  /** The caller's key as it was verified, possibly from the cache. */
  key: LiveKey;
  /** The project that the call acts in, which may not be the caller's own. */
  projectId: string;
  /**
   * Runs `work` in a transaction, after locking the caller's key and checking it again. `caller` is that current state,
   * which may differ from `key`.
   */
  write<T>(work: (tx: Tx, caller: LiveKey) => Promise<T>, target?: WriteTarget): Promise<T>;
}

/**
 * Every write holds the lock of its key's project or the lock of its key, and a call that ends the key takes both. Only
 * the default project's keys act outside their project, and that project cannot be suspended or deleted. So a write
 * either commits before its key ends, or finds that it has.
 */
async function lockForWrite(tx: Tx, key: LiveKey, projectId: string, effect: Effect): Promise<void> {
  const actsInProject = effect !== "add project" && effect !== "change project";
  if (!actsInProject || projectId !== key.projectId) await queueOnKey(tx, key.id, "act");
  if (actsInProject) await lockProject(tx, projectId, effect === "change keys" ? "change" : "act");
}

/** A project's keys are one group. Admin keys are another, so that they can end a flood in the default project too. */
function turnOf(key: LiveKey): Turn {
  return { key: key.id, group: holds(key, "projects:admin") ? "admins" : key.projectId };
}

function turnToWrite(key: LiveKey, projectId: string, effect: Effect, { slug, revokes }: WriteTarget): Turn {
  const onlyAdds = effect === "add keys" || effect === "add project";
  const turn = { ...turnOf(key), locks: onlyAdds ? undefined : (slug ?? projectId) };
  // Whoever revokes a leaked key with that same key must not wait behind the thief's calls.
  const revokesItself = revokes?.toLowerCase() === key.id && projectId === key.projectId;
  return revokesItself ? { ...turn, key: `${key.id} revoking itself` } : turn;
}

export async function openSession(
  backend: Backend,
  call: Call,
  key: LiveKey,
  needs: OwnScope,
  effect: Effect,
  readsHistory: boolean,
): Promise<Session> {
  const { pools, takeTurn } = backend;
  const { requestId, userAgent, address: sourceIp } = call;
  const origin: Origin = { actor: { type: "api_key", id: key.id, display: key.name }, requestId, sourceIp, userAgent };
  const query: WithConnection = (work) => takeTurn(turnOf(key), () => work(pools.management));
  const projectId =
    call.project === undefined
      ? key.projectId
      : await actingProjectId(query, key, "Strathon-Project", call.project, readsHistory);

  async function lockCaller(tx: Tx): Promise<LiveKey> {
    await lockForWrite(tx, key, projectId, effect);
    const caller = await lockLiveKey(tx, key.id);
    if (!caller) throw INVALID_KEY;
    const refusal = refusalOf(caller, [needs], call.address);
    if (refusal) throw refusal;
    // Check again, because the caller may have lost its scope, or the project may have been deleted, during the wait
    // for locks.
    await actingProjectId((read) => read(tx.sql), caller, "Strathon-Project", projectId);
    return caller;
  }

  return {
    ...backend,
    call,
    key,
    projectId,
    query,
    report: (work) => work(pools.reports),
    write: (work, target = {}) =>
      takeTurn(turnToWrite(key, projectId, effect, target), () =>
        transaction(pools.management, origin, async (tx) => work(tx, await lockCaller(tx))),
      ),
  };
}
