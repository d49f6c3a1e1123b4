import { isIPv6, SocketAddress } from "node:net";
import type { Sql } from "postgres";
import { isRange } from "../../keys/address.js";
import { DEV_KEY_ID } from "../../keys/dev-key.js";
import type { Key } from "../../keys/key.js";
import { withExpiryAtMost } from "../../keys/rotation.js";
import { DEV_KEY_DIGEST } from "../../keys/secret.js";
import type { Micros } from "../../keys/time.js";
import { PREFIX_LENGTH, quote } from "../../keys/token.js";
import { changeKeys, findKeys, insertKeys, type KeyChange, revocation } from "../keys.js";
import { lockDeletionTimes } from "../projects.js";
import { systemOrigin, type Tx, transaction } from "../transaction.js";
import { recordLastUses } from "../usage/last-use.js";
import { recordSource } from "./deleted-keys.js";
import { endKeys } from "./end-keys.js";
import type { ImportOptions, ImportReport } from "./report.js";
import type { SourceKey } from "./source.js";

/** The ways in which an import can end a key. Each maps its name in the report to its verb in the audit log. */
const ENDINGS = { revoked: "revoke", rotated: "rotate", shortened: "update" } as const;

/**
 * For a key that was already imported, only a revocation, a rotation or an earlier expiry is copied. A later import can
 * therefore never make a key work again. `here` is the key in this database, and `there` is the key at the source.
 */
function endingOf(here: Key, there: Key): (KeyChange & { kind: keyof typeof ENDINGS }) | undefined {
  if (here.revokedAt !== null) return undefined;
  if (there.revokedAt !== null) return { kind: "revoked", ...revocation(here, there.revokedAt) };
  const after = { ...withExpiryAtMost(here, there.expiresAt), deprecatedAt: here.deprecatedAt ?? there.deprecatedAt };
  if (after.deprecatedAt !== here.deprecatedAt) return { kind: "rotated", before: here, after };
  return after.expiresAt === here.expiresAt ? undefined : { kind: "shortened", before: here, after };
}

function problemOf(there: SourceKey, here: Key | undefined): string | undefined {
  if (!/^[0-9a-f]{64}$/.test(there.digest)) return "its key_hash is not SHA-256 in hex";
  if (there.keyPrefix.length !== PREFIX_LENGTH) return `its key_prefix is shorter than ${PREFIX_LENGTH} characters`;
  if (here && (here.projectId !== there.projectId || here.keyPrefix !== there.keyPrefix))
    return "another key has its id";
  return undefined;
}

/**
 * Whether an allow-list entry matches addresses here but none at the source. The source compares addresses as text, so
 * a range or an unusual spelling matches nothing there.
 */
function matchesOnlyHere(entry: string): boolean {
  if (isIPv6(entry)) return isRange(entry) && new SocketAddress({ address: entry, family: "ipv6" }).address !== entry;
  return isRange(entry) && entry.includes("/");
}

function widenedEntries(there: Key, here: Key = there): string[] {
  if (there.revokedAt !== null || here.revokedAt !== null) return [];
  return there.allowedIps.filter((entry) => matchesOnlyHere(entry) && here.allowedIps.includes(entry));
}

async function applyEndings(tx: Tx, locked: Key[], ended: Map<string, SourceKey>): Promise<void> {
  // Compute the changes again from the locked rows, so that a concurrent change is not overwritten.
  const endings = locked.flatMap((here) => endingOf(here, ended.get(here.id) ?? here) ?? []);
  for (const [kind, verb] of Object.entries(ENDINGS)) {
    const changes = endings.filter((ending) => ending.kind === kind);
    if (changes.length > 0) await changeKeys(tx, verb, changes);
  }
}

export async function importKeys(
  pool: Sql,
  sourceId: string | null,
  batch: SourceKey[],
  projects: Set<string>,
  { dryRun, onNote }: ImportOptions,
  report: ImportReport,
): Promise<void> {
  const ids = batch.map(({ id }) => id);
  const known = new Map((await findKeys(pool, ids)).map((key) => [key.id, key]));
  const accepted: string[] = [];
  const added: SourceKey[] = [];
  const ended = new Map<string, SourceKey>();
  const used = new Map<string, Micros>();

  for (const there of batch) {
    const here = known.get(there.id);
    const problem = problemOf(there, here);
    if (there.id === DEV_KEY_ID || there.digest === DEV_KEY_DIGEST) {
      report.devKeyLeftOut = true;
    } else if (problem || !projects.has(there.projectId)) {
      report.keys.skipped++;
      if (problem) onNote(`skipped key ${there.id}: ${problem}`);
    } else {
      const ending = here && endingOf(here, there);
      report.keys[here ? (ending?.kind ?? "unchanged") : "added"]++;
      for (const entry of widenedEntries(there, here)) {
        onNote(`key ${there.id}: its allow-list entry ${quote(entry)} matches nothing at the source, but matches here`);
      }
      accepted.push(there.id);
      if (!here) added.push(there);
      if (ending) ended.set(there.id, there);
      if (there.lastUsedAt !== null) used.set(there.id, there.lastUsedAt);
    }
  }
  if (dryRun) return;

  await endKeys(pool, [...ended.keys()], (tx, locked) => applyEndings(tx, locked, ended));
  await transaction(pool, systemOrigin("import"), async (tx) => {
    const deletedAt = await lockDeletionTimes(tx, [...new Set(added.map(({ projectId }) => projectId))]);
    const rows = added.map((key) => ({
      key: { ...key, revokedAt: key.revokedAt ?? deletedAt.get(key.projectId) ?? null },
      digest: key.digest,
    }));
    await insertKeys(tx, "import", rows);
    if (sourceId !== null) await recordSource(tx, sourceId, accepted);
    await recordLastUses(tx.sql, [...used.keys()], [...used.values()]);
  });
}
