// A tree's size and root as text, in the C2SP formats "tlog-checkpoint" and "signed-note".
import { createPublicKey, hash, type KeyObject, sign, verify } from "node:crypto";
import type { Checkpoint } from "../store/audit/checkpoints.js";

const ED25519 = Buffer.of(1);
const KEY_ID_BYTES = 4;

/** The name of a project's log, which is also the name under which its checkpoints are signed. */
export function originOf(projectId: string): string {
  return `strathon-auth/${projectId}`;
}

/** The three lines that a signature covers. */
export function checkpointText({ projectId, size, root }: Checkpoint): string {
  return `${originOf(projectId)}\n${size}\n${root.toString("base64")}\n`;
}

/** `key` is a private or a public Ed25519 key. The id also covers the log's name, so it differs for each project. */
export function keyIdOf(key: KeyObject, projectId: string): Buffer {
  const { x = "" } = (key.type === "public" ? key : createPublicKey(key)).export({ format: "jwk" });
  const named = Buffer.concat([Buffer.from(`${originOf(projectId)}\n`), ED25519, Buffer.from(x, "base64url")]);
  return hash("sha256", named, "buffer").subarray(0, KEY_ID_BYTES);
}

export function signCheckpoint(checkpoint: Checkpoint, privateKey: KeyObject): Buffer {
  return sign(null, Buffer.from(checkpointText(checkpoint)), privateKey);
}

export function isSignedBy(checkpoint: Checkpoint, signature: Buffer, key: KeyObject): boolean {
  return verify(null, Buffer.from(checkpointText(checkpoint)), key, signature);
}

export function signedNote(checkpoint: Checkpoint, keyId: Buffer, signature: Buffer): string {
  const signed = Buffer.concat([keyId, signature]).toString("base64");
  return `${checkpointText(checkpoint)}\n\u2014 ${originOf(checkpoint.projectId)} ${signed}\n`;
}
