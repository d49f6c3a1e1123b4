import type { Sql } from "postgres";
import type { Key } from "../../keys/key.js";
import { findKeys, lockIdleKeys, lockKey } from "../keys.js";
import { lockProject, systemOrigin, type Tx, transaction } from "../transaction.js";

/**
 * Calls `end` with those of the keys that are not revoked, locked. The keys that nobody is using go in one transaction.
 * A key that is writing could keep its row locked for ever, so each of those queues as a revoke through the API does.
 */
export async function endKeys(pool: Sql, ids: string[], end: (tx: Tx, keys: Key[]) => Promise<void>): Promise<void> {
  if (ids.length === 0) return;
  const origin = systemOrigin("import");
  const busy = new Set(ids);
  await transaction(pool, origin, async (tx) => {
    const idle = await lockIdleKeys(tx, ids);
    for (const { id } of idle) busy.delete(id);
    if (idle.length > 0) await end(tx, idle);
  });
  for (const { id, projectId } of await findKeys(pool, [...busy])) {
    await transaction(pool, origin, async (tx) => {
      await lockProject(tx, projectId, "change");
      const key = await lockKey(tx, projectId, id);
      if (key) await end(tx, [key]);
    });
  }
}
