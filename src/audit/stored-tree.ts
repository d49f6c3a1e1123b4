// Reads a project's tree from the hashes that are stored with its events. Each read takes O(log n) rows.
import type { ISql } from "postgres";
import { type Checkpoint, findLatestCheckpoint } from "../store/audit/checkpoints.js";
import { readSealHashes } from "../store/audit/seals.js";
import { HASH_BYTES, rootFromProof, rootOf, type Subtree, siblingsOf } from "./tree.js";

export type HashOf = (subtree: Subtree) => Buffer;

/**
 * A project is left out of the result if any of its hashes is missing. Only editing the tables by hand can cause that.
 */
export async function readSubtreesOfAll(sql: ISql, wanted: Map<string, Subtree[]>): Promise<Map<string, HashOf>> {
  const sealIds = [...wanted].flatMap(([projectId, subtrees]) =>
    subtrees.map(({ end }) => ({ projectId, sequenceNo: end })),
  );
  const seals = await readSealHashes(sql, sealIds);
  const stored = new Map(seals.map(({ projectId, sequenceNo, hashes }) => [`${projectId} ${sequenceNo}`, hashes]));
  const found = new Map<string, HashOf>();
  for (const [projectId, subtrees] of wanted) {
    const hashOf: HashOf = ({ end, level }) =>
      (stored.get(`${projectId} ${end}`) ?? Buffer.alloc(0)).subarray(level * HASH_BYTES, (level + 1) * HASH_BYTES);
    if (subtrees.every((subtree) => hashOf(subtree).length === HASH_BYTES)) found.set(projectId, hashOf);
  }
  return found;
}

export async function readSubtrees(sql: ISql, projectId: string, subtrees: Subtree[]): Promise<HashOf | undefined> {
  return (await readSubtreesOfAll(sql, new Map([[projectId, subtrees]]))).get(projectId);
}

export async function latestCheckpoint(sql: ISql, projectId: string): Promise<Checkpoint> {
  return (await findLatestCheckpoint(sql, projectId)) ?? { projectId, size: 0, root: rootOf([]) };
}

/**
 * Builds the inclusion proof for the event at `sequenceNo`, and checks whether it leads from `leaf` to the checkpoint's
 * root.
 */
export async function proveInclusion(
  sql: ISql,
  { projectId, size, root }: Checkpoint,
  sequenceNo: number,
  leaf: Buffer,
): Promise<{ hashes: Buffer[]; holds: boolean }> {
  const siblings = siblingsOf(sequenceNo - 1, size);
  const wanted = siblings.flatMap(({ subtrees }) => subtrees);
  const hashOf = sequenceNo >= 1 && sequenceNo <= size && (await readSubtrees(sql, projectId, wanted));
  if (!hashOf) return { hashes: [], holds: false };
  const proof = siblings.map(({ subtrees, isLeft }) => ({ hash: rootOf(subtrees.map(hashOf)), isLeft }));
  return { hashes: proof.map(({ hash }) => hash), holds: rootFromProof(leaf, proof).equals(root) };
}
