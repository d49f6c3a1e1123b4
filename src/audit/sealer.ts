// Seals audit events: numbers them and adds them to their project's Merkle tree. This happens after the events have
// committed, so that no change has to wait for another change's hash.
import { setImmediate as nextTurn } from "node:timers/promises";
import type { ISql, Sql } from "postgres";
import type { Checkpoint } from "../store/audit/checkpoints.js";
import type { AuditEvent } from "../store/audit/events.js";
import { findWaitingProjects, readWaiting, removeWaiting, withSealingLock } from "../store/audit/queue.js";
import { readTreeSizes, type Seal, saveSeals } from "../store/audit/seals.js";
import { wakeStreams } from "../store/audit/stream-claims.js";
import { leafHashOf, toEventJson } from "./event.js";
import { readSubtreesOfAll } from "./stored-tree.js";
import { append, rootOf, subtreesOf, type Tree } from "./tree.js";

const PROJECTS_PER_ROUND = 100;
/** A round's events are divided evenly among its projects, so that one very busy project does not delay the others. */
const EVENTS_PER_ROUND = 1000;
/** The sealer yields to the event loop after hashing this many events, so that verifications are not delayed. */
const EVENTS_PER_TURN = 50;

/** Loads the projects' trees. A tree with missing hashes cannot be extended, and is left out. */
async function loadTrees(sql: ISql, projectIds: string[]): Promise<Map<string, Tree>> {
  const sizes = await readTreeSizes(sql, projectIds);
  const stored = await readSubtreesOfAll(sql, new Map(sizes.map(({ id, size }) => [id, subtreesOf(0, size)])));
  const trees = new Map<string, Tree>();
  for (const { id, size } of sizes) {
    const hashOf = stored.get(id);
    if (hashOf) trees.set(id, { size, hashes: subtreesOf(0, size).map(hashOf) });
  }
  return trees;
}

async function extend(trees: Map<string, Tree>, events: AuditEvent[]): Promise<[Seal[], Checkpoint[]]> {
  const seals: Seal[] = [];
  const grown = new Map<string, Tree>();
  for (const event of events) {
    const { id: eventId, projectId } = event;
    const tree = trees.get(projectId) as Tree;
    const hashes = Buffer.concat(append(tree, leafHashOf(toEventJson(event))));
    grown.set(projectId, tree);
    if (seals.push({ projectId, sequenceNo: tree.size, eventId, hashes }) % EVENTS_PER_TURN === 0) await nextTurn();
  }
  return [seals, [...grown].map(([projectId, { size, hashes }]) => ({ projectId, size, root: rootOf(hashes) }))];
}

/** Returns a function that seals one round of events, and reports whether another round should follow at once. */
export function createSealer(onDamagedTree: (projectId: string) => void): (pool: Sql) => Promise<boolean> {
  /** The projects take turns, in the order of their ids. */
  let lastProjectId: string | undefined;
  let isBehind = false;

  async function seal(sql: ISql, projectIds: string[]): Promise<void> {
    const trees = await loadTrees(sql, projectIds);
    for (const id of projectIds) if (!trees.has(id)) onDamagedTree(id);
    const waiting = await readWaiting(sql, [...trees.keys()], Math.floor(EVENTS_PER_ROUND / projectIds.length));
    await saveSeals(sql, ...(await extend(trees, waiting.events)));
    await removeWaiting(sql, waiting);
    await wakeStreams(sql, projectIds);
    isBehind ||= waiting.hasMore;
  }

  return async (pool) => {
    if (lastProjectId === undefined) isBehind = false;
    const projectIds = await findWaitingProjects(pool, lastProjectId, PROJECTS_PER_ROUND);
    // If another replica holds the lock, that replica keeps sealing until nothing is left.
    if (projectIds.length > 0 && !(await withSealingLock(pool, (sql) => seal(sql, projectIds)))) return false;
    lastProjectId = projectIds[PROJECTS_PER_ROUND - 1];
    return lastProjectId !== undefined || isBehind;
  };
}
