// A cache of keys with a size limit in bytes. When it is full, a project can evict only keys of a project that uses
// more.
import type { Lease } from "../lease/lease.js";
import { createMaxHeap, type Sized } from "./max-heap.js";
import { bytesOfKey, bytesOfProject, type StampedKey, shareProject } from "./stamped-key.js";

export interface Entry extends Lease<StampedKey> {
  digest: string;
  /**
   * When the entry is too old to renew. It is in whole seconds, because V8 stores a small integer without allocating.
   */
  keptUntilS: number;
  /** The entry's index in its project's `entries`. */
  index: number;
}

/** One project's entries. They share one copy of the project's details, so `bytes` counts that copy once. */
interface ProjectEntries extends Sized {
  entries: Entry[];
}

export type Eviction = "aged" | "changed" | "displaced";

export interface FairCache {
  entries: ReadonlyMap<string, Entry>;
  bytes(): number;
  /** Returns false if there is no room. The digest must not already be in the cache. */
  add(digest: string, lease: Lease<StampedKey>, keptUntilS: number, now: number): boolean;
  remove(entry: Entry): void;
}

export function createFairCache(
  maxBytes: number,
  isAged: (entry: Entry, now: number) => boolean,
  onEvict?: (why: Eviction) => void,
): FairCache {
  const entries = new Map<string, Entry>();
  const projects = new Map<string, ProjectEntries>();
  const bySize = createMaxHeap<ProjectEntries>();
  let bytes = 0;

  function resize(project: ProjectEntries, change: number): void {
    bytes += change;
    project.bytes += change;
    bySize.resized(project);
  }

  function remove({ digest, value: key, index }: Entry): void {
    const project = projects.get(key.projectId);
    const last = project?.entries.pop();
    if (!project || !last) return;
    entries.delete(digest);
    if (last.index !== index) project.entries[index] = Object.assign(last, { index });
    resize(project, -bytesOfKey(key));
    if (project.entries.length > 0) return;
    bytes -= project.bytes;
    bySize.remove(project);
    projects.delete(key.projectId);
  }

  function evict(entry: Entry, why: Eviction): void {
    remove(entry);
    onEvict?.(why);
  }

  // Each added key moves this cursor a little further through the entries, to evict the old ones. A Map's iterator
  // stays valid when the map changes.
  let cursor = entries.values();
  function evictIfAged(now: number): void {
    const { value: entry } = cursor.next();
    if (!entry) cursor = entries.values();
    else if (isAged(entry, now)) evict(entry, "aged");
  }

  /**
   * Returns the cached entries of the key's project, if there are any. If the project's details have changed, all those
   * entries would need a new lookup, so they are evicted now.
   */
  function joinProject(key: StampedKey): ProjectEntries | undefined {
    const project = projects.get(key.projectId);
    const sibling = project?.entries[0];
    if (!sibling || shareProject(key, sibling.value)) return project;
    for (const entry of [...project.entries]) evict(entry, "changed");
    return undefined;
  }

  /**
   * Evicts keys of the largest project, unless that would leave it smaller than the new key's project. A project
   * therefore never evicts its own keys, or those of an equally large project. If it did, and more keys were used in
   * rotation than fit, every key would be evicted before its next use.
   */
  function makeRoom(size: number, alreadyHeld: number): boolean {
    const lacking = bytes + size - maxBytes;
    if (lacking <= 0) return true;
    const largest = bySize.largest();
    if (!largest || largest.bytes - lacking < alreadyHeld + size) return false;
    for (let entry = largest.entries.at(-1); entry && bytes + size > maxBytes; entry = largest.entries.at(-1)) {
      evict(entry, "displaced");
    }
    return true;
  }

  function addProject(projectId: string): ProjectEntries {
    const project = { entries: [], bytes: 0, heapIndex: 0 };
    projects.set(projectId, project);
    bySize.add(project);
    return project;
  }

  return {
    entries,
    bytes: () => bytes,
    add(digest, { value: key, until }, keptUntilS, now) {
      evictIfAged(now);
      evictIfAged(now);
      const known = joinProject(key);
      const size = bytesOfKey(key) + (known ? 0 : bytesOfProject(key));
      if (!makeRoom(size, known?.bytes ?? 0)) return false;

      const project = known ?? addProject(key.projectId);
      const entry = { value: key, until, isRenewed: false, digest, keptUntilS, index: project.entries.length };
      entries.set(digest, entry);
      project.entries.push(entry);
      resize(project, size);
      return true;
    },
    remove,
  };
}
