import { Readable } from "node:stream";
import type { Sql } from "postgres";
import { invalid } from "../../keys/failure.js";
import type { Micros } from "../../keys/time.js";
import { quote } from "../../keys/token.js";
import { waitOutLeases } from "../../lease/wait.js";
import { sweepDeletedProjects } from "../deleted-projects.js";
import { revokeDeletedKeys } from "./deleted-keys.js";
import { importKeys } from "./keys.js";
import { applyDeletion, importProjects } from "./projects.js";
import type { ImportOptions, ImportReport } from "./report.js";
import { readSource, type SourceKey } from "./source.js";

/**
 * Copies a Strathon receiver's projects and keys. It commits in batches, and an interrupted import can be run
 * again.
 */
export async function importFromReceiver(from: Sql, to: Sql, options: ImportOptions): Promise<ImportReport> {
  const report: ImportReport = {
    projects: { added: 0, deleted: 0, unchanged: 0, skipped: 0 },
    keys: { added: 0, revoked: 0, rotated: 0, shortened: 0, unchanged: 0, skipped: 0 },
    devKeyLeftOut: false,
  };
  const [{ startedAt }] = await to<[{ startedAt: Micros }]>`select now() as started_at`;
  await from.begin("isolation level repeatable read read only", async (sql) => {
    const source = await readSource(sql);
    const stray = [...options.slugs.keys()].find((id) => !source.projects.some((project) => project.id === id));
    if (stray) throw invalid("--slug", `the source has no project ${quote(stray)}`);

    const { accepted, ended } = await importProjects(to, source.projects, options, report.projects);
    let done = 0;
    let analyzed = 0;
    async function copy(batch: SourceKey[]): Promise<void> {
      await importKeys(to, source.id, batch, accepted, options, report);
      done += batch.length;
      options.onProgress(done, source.keyCount);
      // Refresh the statistics as the table grows, because running replicas may have cached query plans for a tiny
      // table.
      if (!options.dryRun && report.keys.added > 10 * analyzed) {
        analyzed = report.keys.added;
        await to`analyze strathon_auth.api_keys`;
      }
    }
    // Two at a time, so that one is prepared here while Postgres writes the other.
    await Readable.from(source.keys, { highWaterMark: 1 }).forEach(copy, { concurrency: 2 });
    await revokeDeletedKeys(to, source, startedAt, options, report.keys);
    // Delete projects after importing the keys, so that a dry run and a real run count the same revocations.
    if (!options.dryRun) for (const project of ended) await applyDeletion(to, project);
  });
  if (options.dryRun) return report;
  await sweepDeletedProjects(to);
  await to`analyze strathon_auth.projects, strathon_auth.api_keys, strathon_auth.api_key_usage,
    strathon_auth.key_sources, strathon_auth.audit_events`;
  await waitOutLeases();
  return report;
}
