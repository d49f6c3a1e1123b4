import { hash } from "node:crypto";
import type { Tx } from "./transaction.js";

/**
 * Ties an Idempotency-Key to a key's id, unless it is tied already, and gives the id that it is tied to. It waits for
 * a transaction that is doing the same, and is undone with its own.
 */
export async function claim({ sql }: Tx, projectId: string, idempotencyKey: string, id: string): Promise<string> {
  const digest = hash("sha256", idempotencyKey, "buffer");
  const [{ keyId }] = await sql<[{ keyId: string }]>`
    insert into strathon_auth.idempotency_keys as earlier values (${projectId}, ${digest}, ${id})
    on conflict (project_id, digest) do update set key_id = earlier.key_id returning key_id`;
  return keyId;
}
