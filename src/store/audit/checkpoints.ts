import type { ISql, Sql } from "postgres";
import type { Micros } from "../../keys/time.js";
import { commitDurably } from "../connection/commit.js";

/** The root of a project's tree at one size. */
export interface Checkpoint {
  projectId: string;
  size: number;
  root: Buffer;
}

export interface SignedCheckpoint extends Checkpoint {
  keyId: Buffer;
  signature: Buffer;
}

export interface StoredCheckpoint extends Checkpoint {
  createdAt: Micros;
  /** The hash of its last leaf. */
  lastLeaf: Buffer | null;
  keyId: Buffer | null;
  signature: Buffer | null;
}

/**
 * Lists checkpoints, newest first. If several keys have signed a checkpoint, only one of the signatures is returned.
 */
export function listCheckpoints(
  sql: ISql,
  projectId: string,
  since: Micros | undefined,
  limit: number,
): Promise<StoredCheckpoint[]> {
  return sql<StoredCheckpoint[]>`
    select c.project_id, c.size::float8, c.root, c.created_at, signed.*,
      (select substr(hashes, 1, 32) from strathon_auth.audit_seals where project_id = c.project_id and sequence_no = c.size) as last_leaf
    from (select * from strathon_auth.audit_checkpoints where project_id = ${projectId} order by size desc limit ${limit}) c
      left join lateral (
        select key_id, signature from strathon_auth.audit_signatures
        where (project_id, size, root) = (c.project_id, c.size, c.root) limit 1
      ) signed on true
    where ${since === undefined ? sql`true` : sql`c.created_at >= ${since}::timestamptz`} order by c.size desc`;
}

export async function findLatestCheckpoint(sql: ISql, projectId: string): Promise<StoredCheckpoint | undefined> {
  return (await listCheckpoints(sql, projectId, undefined, 1))[0];
}

export async function findNewestSigned(
  sql: ISql,
  projectId: string,
  keyId: Buffer,
): Promise<SignedCheckpoint | undefined> {
  const [signed] = await sql<SignedCheckpoint[]>`
    select project_id, size::float8, root, key_id, signature from strathon_auth.audit_signatures s
    where project_id = ${projectId} and key_id = ${keyId} order by s.size desc limit 1`;
  return signed;
}

export async function saveSignature(pool: Sql, signed: SignedCheckpoint): Promise<void> {
  const { projectId, keyId, size, root, signature } = signed;
  await commitDurably(
    pool,
    (sql) => sql`
      insert into strathon_auth.audit_signatures (project_id, key_id, size, root, signature)
      values (${projectId}, ${keyId}, ${size}, ${root}, ${signature}) on conflict do nothing`,
  );
}
