import { hash } from "node:crypto";
import type { Tx } from "./transaction.js";

/** What an Idempotency-Key was first used for. */
export interface Claim {
  /** The key that it made. For an adjustment, an id that only tells one call from another. */
  keyId: string;
  /** Only an adjustment has these two. */
  request: string | null;
  answer: unknown;
}

const digestOf = (idempotencyKey: string): Buffer => hash("sha256", idempotencyKey, "buffer");

/**
 * Ties an Idempotency-Key to a new id, unless it is tied already, and gives what it is tied to. It waits for a
 * transaction that is doing the same, and is undone with its own.
 */
export async function claim(
  { sql }: Tx,
  projectId: string,
  idempotencyKey: string,
  id: string,
  request: string | null = null,
): Promise<Claim> {
  const [claimed] = await sql<[Claim]>`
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
