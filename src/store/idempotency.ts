import { hash } from "node:crypto";
import type { Tx } from "./transaction.js";

/** What an Idempotency-Key was first used for. */
export interface IdempotencyRecord {
  /** The id of the key that the call created. For an adjustment, it is a random id that only identifies the call. */
  keyId: string;
  /** This and `answer` are set only for an adjustment. */
  request: string | null;
  answer: unknown;
}

const digestOf = (idempotencyKey: string): Buffer => hash("sha256", idempotencyKey, "buffer");

/**
 * Records that an Idempotency-Key belongs to `id`, unless it is already in use, and returns the stored record either
 * way. It waits for a concurrent transaction that has the same Idempotency-Key. If this transaction rolls back, so does
 * the record.
 */
export async function claimIdempotencyKey(
  { sql }: Tx,
  projectId: string,
  idempotencyKey: string,
  id: string,
  request: string | null = null,
): Promise<IdempotencyRecord> {
  const [claimed] = await sql<[IdempotencyRecord]>`
    insert into strathon_auth.idempotency_keys as earlier values (${projectId}, ${digestOf(idempotencyKey)}, ${id}, ${request})
    on conflict (project_id, digest) do update set key_id = earlier.key_id returning key_id, request, answer`;
  return claimed;
}

export async function saveAnswer(
  { sql }: Tx,
  projectId: string,
  idempotencyKey: string,
  answer: object,
): Promise<void> {
  await sql`
    update strathon_auth.idempotency_keys set answer = ${JSON.stringify(answer)}::text::jsonb
    where project_id = ${projectId} and digest = ${digestOf(idempotencyKey)}`;
}
