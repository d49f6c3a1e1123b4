// Gives the handler of an authenticated management call the project that it acts in, and a way to write there.

import type { Sql } from "postgres";
import { INVALID_KEY } from "../keys/failure.js";
import type { LiveKey } from "../keys/key.js";
import type { OwnScope } from "../keys/scopes.js";
import { refusalOf } from "../keys/verdict.js";
import { lockLiveKey } from "../store/live-keys.js";
import { lockProject, queueOnKey, type Tx, transaction } from "../store/transaction.js";
import { actingProjectId } from "./acting-project.js";
import type { Backend, Call } from "./backend.js";

/**
 * What an RPC writes, which decides what it locks and whether it waits. A change to keys or to a project responds only
 * after every lease on the old state has ended.
 */
export type Effect = "none" | "add keys" | "change keys" | "change streams" | "add project" | "change project";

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

export async function openSession(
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
        await lockForWrite(tx, key, projectId, effect);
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
