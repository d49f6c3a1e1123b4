// Rebuilds a project's tree from its events, and compares it with a checkpoint. A log passes only if the roots match.
// Each event's `sequence_no` and `leaf_hash` are also checked, so that an error can name the first bad event.
import { quote } from "../keys/token.js";
import type { Checkpoint } from "../store/audit/checkpoints.js";
import { type EventJson, leafHashOf } from "./event.js";
import { Mismatch, parseEvent } from "./parse-event.js";
import { append, rootOf, type Tree } from "./tree.js";

export interface Log {
  pages: AsyncIterable<string[]>;
  /** Describes a position for error messages, such as "line 7". Positions count from 1. */
  describePosition(position: number): string;
  /** The explanation to show if the log has fewer events than the checkpoint. */
  whyShort: string;
}

const shown = (value: unknown): string => (typeof value === "number" ? String(value) : quote(String(value)));

function assertInProject({ project_id }: EventJson, { projectId }: Checkpoint): void {
  if (project_id === projectId) return;
  throw new Mismatch(`it belongs to project ${shown(project_id)}, but the checkpoint is of ${projectId}`);
}

function checkedLeaf(event: EventJson, position: number): Buffer {
  if (event.sequence_no !== position) {
    const found = `expected event ${position}, but found event ${shown(event.sequence_no)}`;
    throw new Mismatch(`${found}, so an event was removed, moved or inserted`);
  }
  const leaf = leafHashOf(event);
  if (event.leaf_hash === leaf.toString("hex")) return leaf;
  throw new Mismatch(
    `event ${position} (id ${shown(event.id)}) does not match its leaf_hash: the event or the hash was changed`,
  );
}

function assertLater({ sequence_no }: EventJson, { size }: Checkpoint): void {
  if (typeof sequence_no === "number" && sequence_no > size) return;
  throw new Mismatch(`it comes after the checkpoint's ${size} events, but has the number ${shown(sequence_no)}`);
}

/**
 * Keeps only one page in memory. Resolves with the number of events after the checkpoint, or rejects with a Mismatch.
 */
export async function verifyLog(log: Log, checkpoint: Checkpoint, onProgress: (done: number) => void): Promise<number> {
  const tree: Tree = { size: 0, hashes: [] };
  let position = 0;
  for await (const lines of log.pages) {
    for (const line of lines) {
      position++;
      try {
        const event = parseEvent(line);
        assertInProject(event, checkpoint);
        if (position <= checkpoint.size) append(tree, checkedLeaf(event, position));
        else assertLater(event, checkpoint);
      } catch (error) {
        // RFC 8785 has no form for some JSON, such as half of a surrogate pair.
        const { message } = error as Error;
        const cause = error instanceof Mismatch ? message : `it cannot be hashed (${message})`;
        throw new Mismatch(`${log.describePosition(position)}: ${cause}`);
      }
    }
    onProgress(tree.size);
  }
  if (tree.size < checkpoint.size) {
    throw new Mismatch(
      `the checkpoint covers ${checkpoint.size} events, but there are only ${tree.size}. ${log.whyShort}`,
    );
  }
  if (rootOf(tree.hashes).equals(checkpoint.root)) return position - tree.size;
  throw new Mismatch(
    `the first ${tree.size} events do not lead to the checkpoint's root. Each matches its own number and hash, so the ` +
      "log was rebuilt or renumbered, or the checkpoint was changed. Older checkpoints can narrow down the place",
  );
}
