import { createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import { readFileSync } from "node:fs";
import { invalid } from "../keys/failure.js";
import { quote } from "../keys/token.js";

function readPem(setting: string, path: string): string {
  // Otherwise the message below would print the key.
  if (path.includes("-----BEGIN")) throw invalid(setting, "must be the path of a file, and not the key itself");
  try {
    return readFileSync(path, "utf8");
  } catch (error) {
    throw invalid(setting, `cannot read ${quote(path)} (${(error as NodeJS.ErrnoException).code})`);
  }
}

/**
 * Reads an Ed25519 key from a PEM file. `setting` is the variable or the flag that named the file, for error messages.
 */
export function readKeyFile(setting: string, path: string, half: "private" | "public"): KeyObject {
  const pem = readPem(setting, path);
  if (pem.includes("ENCRYPTED")) throw invalid(setting, `the key in ${quote(path)} must not have a passphrase`);
  let key: KeyObject;
  try {
    key = half === "private" ? createPrivateKey(pem) : createPublicKey(pem);
  } catch {
    throw invalid(setting, `${quote(path)} does not hold a ${half} key in PEM`);
  }
  if (key.asymmetricKeyType === "ed25519") return key;
  throw invalid(setting, `the key in ${quote(path)} is of type ${key.asymmetricKeyType}, but must be Ed25519`);
}
