// The Merkle tree of RFC 6962, section 2.1. Leaves are numbered from 0, and a range excludes its end.
import { hash } from "node:crypto";

export const HASH_BYTES = 32;
const [LEAF, NODE] = ["\0", Buffer.of(1)];

const sha256 = (data: string | Buffer): Buffer => hash("sha256", data, "buffer");
const nodeHash = (left: Buffer, right: Buffer): Buffer => sha256(Buffer.concat([NODE, left, right]));

export const leafHash = (leaf: string): Buffer => sha256(LEAF + leaf);

/** A whole subtree: the 2^level leaves before `end`. Its hash never changes as the tree grows. */
export interface Subtree {
  end: number;
  level: number;
}

/** The fewest whole subtrees that cover a range of leaves, from left to right. */
export function subtreesOf(start: number, end: number): Subtree[] {
  const subtrees: Subtree[] = [];
  for (let at = start; at < end; ) {
    let level = 0;
    while (at % 2 ** (level + 1) === 0 && at + 2 ** (level + 1) <= end) level++;
    at += 2 ** level;
    subtrees.push({ end: at, level });
  }
  return subtrees;
}

/** All that is needed to extend a tree: its size, and the hashes of `subtreesOf(0, size)`. */
export interface Tree {
  size: number;
  hashes: Buffer[];
}

/**
 * Adds a leaf, or the next whole subtree. Returns its hash, followed by those of the larger subtrees that it completes.
 */
export function append(tree: Tree, added: Buffer, level = 0): Buffer[] {
  const completed = [added];
  let top = added;
  tree.size += 2 ** level;
  for (let count = tree.size / 2 ** level; count % 2 === 0; count /= 2) {
    top = nodeHash(tree.hashes.pop() as Buffer, top);
    completed.push(top);
  }
  tree.hashes.push(top);
  return completed;
}

/** The hash over the leaves that these subtrees cover. */
export function rootOf(hashes: Buffer[]): Buffer {
  return hashes.length === 0 ? sha256("") : hashes.reduceRight((right, left) => nodeHash(left, right));
}

/** The source of one hash in an inclusion proof: the subtrees next to one step of the path from a leaf to the root. */
export interface Sibling {
  subtrees: Subtree[];
  isLeft: boolean;
}

/** What the inclusion proof of a leaf is made of, from the leaf upwards. */
export function siblingsOf(leaf: number, size: number): Sibling[] {
  const siblings: Sibling[] = [];
  for (let [start, end] = [0, size]; end - start > 1; ) {
    let half = 1;
    while (2 * half < end - start) half *= 2;
    const split = start + half;
    const isLeft = leaf >= split;
    siblings.unshift({ isLeft, subtrees: isLeft ? subtreesOf(start, split) : subtreesOf(split, end) });
    [start, end] = isLeft ? [split, end] : [start, split];
  }
  return siblings;
}

/** The root that an inclusion proof leads to. */
export function rootFromProof(leaf: Buffer, proof: { hash: Buffer; isLeft: boolean }[]): Buffer {
  return proof.reduce((below, { hash, isLeft }) => (isLeft ? nodeHash(hash, below) : nodeHash(below, hash)), leaf);
}
