// Signs a project's latest checkpoint, unless the log contradicts a checkpoint that the same key signed earlier.
import type { KeyObject } from "node:crypto";
import type { Sql } from "postgres";
import { Failure } from "../keys/failure.js";
import { type Checkpoint, findNewestSigned, type SignedCheckpoint, saveSignature } from "../store/audit/checkpoints.js";
import { isSignedBy, keyIdOf, signCheckpoint } from "./checkpoint.js";
import { latestCheckpoint, readSubtrees } from "./stored-tree.js";
import { append, rootOf, subtreesOf } from "./tree.js";

/**
 * Why `latest` does not extend `earlier`, or undefined if it does. The new root is computed from the same hashes that
 * reproduce the old root, so no stored value has to be trusted.
 */
async function findContradiction(
  sql: Sql,
  earlier: Checkpoint | undefined,
  latest: Checkpoint,
): Promise<string | undefined> {
  const size = earlier?.size ?? 0;
  if (latest.size < size) return `it has ${latest.size} events, but this key has signed a checkpoint of ${size}`;
  const [old, added] = [subtreesOf(0, size), subtreesOf(size, latest.size)];
  const hashOf = await readSubtrees(sql, latest.projectId, [...old, ...added]);
  if (!hashOf) return "some of its stored hashes are missing";
  const tree = { size, hashes: old.map(hashOf) };
  if (earlier && !rootOf(tree.hashes).equals(earlier.root)) {
    return `it does not extend the checkpoint of ${size} events that this key has signed`;
  }
  for (const subtree of added) append(tree, hashOf(subtree), subtree.level);
  return rootOf(tree.hashes).equals(latest.root) ? undefined : "its stored hashes do not lead to its stored root";
}

/** Rejects with `failed_precondition` if it will not sign. The signature is stored before anyone sees it. */
export async function signLatest(sql: Sql, projectId: string, key: KeyObject): Promise<SignedCheckpoint> {
  const keyId = keyIdOf(key, projectId);
  // Read in this order. Another replica may sign a larger tree between the reads, which in the other order would make
  // the log seem to have shrunk.
  const earlier = await findNewestSigned(sql, projectId, keyId);
  const latest = await latestCheckpoint(sql, projectId);
  const isForged = earlier && !isSignedBy(earlier, earlier.signature, key);
  const reason = isForged
    ? "the last signature stored for this key is not valid"
    : await findContradiction(sql, earlier, latest);
  if (reason) {
    const message = `refusing to sign the audit log of project ${projectId}: ${reason}`;
    throw new Failure("failed_precondition", message, { cause: new Error(message) });
  }
  const signed = { ...latest, keyId, signature: signCheckpoint(latest, key) };
  if (latest.size > (earlier?.size ?? 0)) await saveSignature(sql, signed);
  return signed;
}
