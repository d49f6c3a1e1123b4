import { DEV_KEY_DIGEST, DEV_KEY_ID } from "../../keys/dev-key.js";
import type { Key } from "../../keys/key.js";
import { deprecate } from "../../keys/rotation.js";
import type { Micros } from "../../keys/time.js";
import { PREFIX_LENGTH } from "../../keys/token.js";
import { changeKeys, findKeys, insertKeys, type KeyChange, lockKeys, revocation } from "../keys.js";
import { holdDeletions } from "../projects.js";
import type { Tx } from "../transaction.js";
import { recordUsage } from "../usage.js";
import type { ImportOptions, ImportReport } from "./report.js";
import type { SourceKey } from "./source.js";

/** Only endings carry over to a key that is already here, so a later run can never bring one back. */
function endingOf(here: Key, there: Key): { kind: "revoked" | "rotated"; change: KeyChange } | undefined {
  if (here.revokedAt !== null) return undefined;
  if (there.revokedAt !== null) return { kind: "revoked", change: revocation(here, there.revokedAt) };
  if (there.deprecatedAt === null || here.deprecatedAt !== null) return undefined;
  return { kind: "rotated", change: { before: here, after: deprecate(here, there.deprecatedAt, there.expiresAt) } };
}

function flawOf(there: SourceKey, here: Key | undefined): string | undefined {
  if (!/^[0-9a-f]{64}$/.test(there.digest)) return "its key_hash is not SHA-256 in hex";
  if (there.keyPrefix.length !== PREFIX_LENGTH) return `its key_prefix is shorter than ${PREFIX_LENGTH} characters`;
  if (here && (here.projectId !== there.projectId || here.keyPrefix !== there.keyPrefix))
    return "another key has its id";
  return undefined;
}

async function carryEndings(tx: Tx, ended: Map<string, SourceKey>): Promise<void> {
  // Worked out again from the locked rows, so that a change made meanwhile is kept.
  const endings = (await lockKeys(tx, [...ended.keys()])).map((here) => endingOf(here, ended.get(here.id) ?? here));
  const changes = (kind: string): KeyChange[] =>
    endings.flatMap((ending) => (ending?.kind === kind ? [ending.change] : []));
  await changeKeys(tx, "revoke", changes("revoked"));
  await changeKeys(tx, "rotate", changes("rotated"));
}

export async function importKeys(
  tx: Tx,
  batch: SourceKey[],
  projects: Set<string>,
  { dryRun, onSkip }: ImportOptions,
  report: ImportReport,
): Promise<void> {
  const known = new Map(
    (
      await findKeys(
        tx.sql,
        batch.map(({ id }) => id),
      )
    ).map((key) => [key.id, key]),
  );
  const added: SourceKey[] = [];
  const ended = new Map<string, SourceKey>();
  const used = new Map<string, Micros>();

  for (const there of batch) {
    const here = known.get(there.id);
    const flaw = flawOf(there, here);
    if (there.id === DEV_KEY_ID || there.digest === DEV_KEY_DIGEST) {
      report.devKeyLeftOut = true;
    } else if (flaw || !projects.has(there.projectId)) {
      report.keys.skipped++;
      if (flaw) onSkip(`skipped key ${there.id}: ${flaw}`);
    } else {
      const ending = here && endingOf(here, there);
      report.keys[here ? (ending?.kind ?? "unchanged") : "added"]++;
      if (!here) added.push(there);
      if (ending) ended.set(there.id, there);
      if (there.lastUsedAt !== null && there.lastUsedAt > (here?.lastUsedAt ?? 0n))
        used.set(there.id, there.lastUsedAt);
    }
  }
  if (dryRun) return;

  const deletedAt = await holdDeletions(tx, [...new Set(added.map(({ projectId }) => projectId))]);
  const rows = added.map((key) => ({
    key: { ...key, revokedAt: key.revokedAt ?? deletedAt.get(key.projectId) ?? null },
    digest: key.digest,
  }));
  await insertKeys(tx, "import", rows);
  await carryEndings(tx, ended);
  await recordUsage(tx.sql, [...used.keys()], [...used.values()]);
}
