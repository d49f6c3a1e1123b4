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
 * What an RPC does to keys, which decides what it locks and whether it waits. "add" creates keys in the project where
 * the call acts, and "change" changes keys there. "change elsewhere" changes a project that the request names, which
 * affects that project's keys. Both kinds of change respond only after every lease on the old state has ended.
 */
export type Effect = "none" | "add" | "change" | "change elsewhere";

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
