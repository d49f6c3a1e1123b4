// Reads what checkpoint.ts writes. A note may also carry the signatures of other keys, such as a witness's.
import type { KeyObject } from "node:crypto";
import { invalid } from "../keys/failure.js";
import { isUuid } from "../keys/input.js";
import type { Checkpoint } from "../store/audit/checkpoints.js";
import { isSignedBy, keyIdOf, originOf } from "./checkpoint.js";
import { HASH_BYTES } from "./tree.js";

export interface Note extends Checkpoint {
  /** The bytes are the key's id, and then the signature itself. */
  signatures: { name: string; bytes: Buffer }[];
}

/** Node's decoder skips invalid characters, so this checks that encoding the bytes again gives the same text. */
function fromBase64(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, "base64");
  return bytes.length > 0 && bytes.toString("base64") === text ? bytes : undefined;
}

/** `source` names the text in errors. */
export function parseCheckpoint(source: string, text: string): Note {
  const expected = (line: number, what: string): Error => invalid(source, `line ${line} must be ${what}`);
  const [origin = "", size = "", encodedRoot = "", gap = "", ...signed] = text.trimEnd().split(/\r?\n/);
  const projectId = origin.slice(originOf("").length);
  if (origin !== originOf(projectId) || !isUuid(projectId)) throw expected(1, originOf("<project id>"));
  if (!/^(?:0|[1-9]\d{0,14})$/.test(size)) throw expected(2, "the number of events");
  const root = fromBase64(encodedRoot);
  if (root?.length !== HASH_BYTES) throw expected(3, `the root hash: ${HASH_BYTES} bytes in base64`);
  if (gap !== "") throw expected(4, "empty. A file holds one checkpoint");
  const signatures = signed.map((line, index) => {
    const [, name = "", encoded = ""] = /^\u2014 (\S+) (\S+)$/.exec(line) ?? [];
    const bytes = fromBase64(encoded);
    if (!bytes) throw expected(5 + index, "a signature: an em dash, a name and base64");
    return { name, bytes };
  });
  return { projectId, size: Number(size), root, signatures };
}

/** Why the note has no valid signature by this key, or undefined if it has one. */
export function signatureProblem(note: Note, key: KeyObject): string | undefined {
  if (note.signatures.length === 0) return "the checkpoint is not signed";
  const keyId = keyIdOf(key, note.projectId);
  const own = note.signatures.filter(
    ({ name, bytes }) => name === originOf(note.projectId) && bytes.subarray(0, keyId.length).equals(keyId),
  );
  if (own.length === 0) return "the checkpoint is signed, but not by this key";
  const isValid = own.every(({ bytes }) => isSignedBy(note, bytes.subarray(keyId.length), key));
  return isValid ? undefined : "the checkpoint's signature is not valid: the checkpoint or the signature was changed";
}
