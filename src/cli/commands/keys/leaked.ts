import { Readable } from "node:stream";
import { Code } from "@connectrpc/connect";
import type { Command } from "commander";
import type { ApiKey } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import { isLive, lastUseOf, nameOf } from "../../../client/display-text.js";
import type { ManagementClient } from "../../../client/management.js";
import { ignoreCodes, inProject } from "../../../client/services.js";
import { invalid } from "../../../keys/failure.js";
import { MAX_PAGE } from "../../../rpc/paging.js";
import { readVariable } from "../../../server/environment.js";
import { LIVE_KEY_FOUND } from "../../exit-codes.js";
import { duration } from "../../options/values.js";
import type { OutputOptions } from "../../output/print.js";
import { confirm, note, readHiddenLines } from "../../output/terminal.js";
import { CONCURRENCY, connect, type ProjectOptions, projectCommand } from "../../remote.js";
import { createChildKeyReader, generations, type ReadChildKeys } from "./descendants.js";
import { type Leak, printLeaks, type Requests } from "./leak-report.js";
import { withStreams } from "./leaked-streams.js";
import { createRevocations } from "./revocations.js";
import { scanForKeys } from "./scan-text.js";

interface Options extends OutputOptions, ProjectOptions {
  revoke?: boolean;
  mintedSince?: number;
  yes?: boolean;
}

async function* input(): AsyncIterable<Buffer | string> {
  if (!process.stdin.isTTY) return yield* process.stdin;
  for await (const line of readHiddenLines("Paste the text, then press Enter and Ctrl-D.")) yield `${line}\n`;
}

async function identify({ keys }: ManagementClient, key: string): Promise<ApiKey | undefined> {
  return (await keys.identifyKey({ key }).catch(ignoreCodes(Code.NotFound)))?.apiKey;
}

async function findKeys(client: ManagementClient): Promise<ApiKey[]> {
  const found = new Map<string, ApiKey>();
  let unknown = 0;
  await Readable.from(scanForKeys(input())).forEach(async (secret: string) => {
    const key = await identify(client, secret);
    if (key) found.set(key.id, key);
    else unknown++;
  }, CONCURRENCY);
  if (unknown > 0) note(`${unknown} more looked like a key, but matched none in the projects that were searched.`);
  return [...found.values()];
}

async function requestsOf({ usage }: ManagementClient, key: ApiKey, interval: string): Promise<Requests> {
  const { data } = await usage.getUsage({ keyId: key.id, interval }, inProject(key.projectId));
  const total = (counts: bigint[]): number => counts.reduce((sum, count) => sum + Number(count), 0);
  return {
    accepted: total(data.map(({ accepted }) => accepted)),
    refused: total(data.map(({ forbidden, limited }) => forbidden + limited)),
  };
}

/** Maps the ids of these keys' projects to their slugs. Where that fails, the report has the project's id. */
async function projectSlugs({ projects }: ManagementClient, keys: ApiKey[]): Promise<Map<string, string>> {
  const slugs = new Map<string, string>();
  for (const { projectId } of keys) {
    if (slugs.has(projectId)) continue;
    // GetProject takes only a slug, and finds no deleted project.
    const request = { search: projectId, includeDeleted: true, limit: MAX_PAGE };
    const listed = await projects.listProjects(request).catch(() => undefined);
    if (!listed) break;
    for (const { id, slug } of listed.projects) slugs.set(id, slug);
  }
  return slugs;
}

async function investigate(client: ManagementClient, readChildKeys: ReadChildKeys, found: ApiKey[]): Promise<Leak[]> {
  const slugs = await projectSlugs(client, found);
  const leaks: Leak[] = [];
  for (const key of found) {
    const usage = await Promise.all([requestsOf(client, key, "hour"), requestsOf(client, key, "day")])
      .then(([day, month]) => ({ day, month }))
      .catch(ignoreCodes(Code.NotFound));
    const minted: ApiKey[][] = await Readable.from(generations(readChildKeys, [key])).toArray();
    leaks.push({ key, projectSlug: slugs.get(key.projectId), usage, minted: minted.flat() });
  }
  return leaks;
}

function question(found: ApiKey[], { mintedSince }: Options): string {
  const named = found.map((key) => `${nameOf(key)}, ${lastUseOf(key)}`).join("; ");
  return `Revoke ${named}${mintedSince === undefined ? "" : ", and the keys that they created within --minted-since"}? This cannot be undone.`;
}

async function reportLeaks(options: Options): Promise<void> {
  const { revoke, mintedSince } = options;
  if (mintedSince !== undefined && !revoke) throw invalid("--minted-since", "needs --revoke");
  const since = Date.now() - (mintedSince ?? 0);
  const [client, searcher] = [connect(), connect(options)];
  // These calls fail on a wrong key or project even if the text has no keys, so a misconfigured CI check cannot pass.
  const ownId = (await identify(client, readVariable(process.env, "STRATHON_API_KEY") ?? ""))?.id;
  await searcher.keys.listKeys({ limit: 1 });

  const found = await findKeys(searcher);
  const live = found.filter(isLive);
  const readChildKeys = createChildKeyReader(client);
  const failures: unknown[] = [];
  const recordFailure = (error: unknown): undefined => void failures.push(error);
  const revocations = createRevocations(client, readChildKeys, recordFailure);
  const own = revoke ? found.filter(({ id }) => id === ownId) : [];
  if (revoke && found.length > 0) {
    await confirm(() => question(found, options), options);
    await revocations.revoke(found.filter(({ id }) => id !== ownId));
    if (mintedSince !== undefined) await revocations.revokeDescendants(found, since, ownId);
  }
  const investigated = await investigate(client, readChildKeys, found).catch(recordFailure);
  const leaks = investigated && ((await withStreams(client, investigated).catch(recordFailure)) ?? investigated);
  await revocations.revoke(own);

  if (live.length > 0) process.exitCode = LIVE_KEY_FOUND;
  await printLeaks(leaks ?? found.map((key) => ({ key })), revocations.done, options);
  note(`Found ${found.length}, of which ${live.length} live. Revoked ${revocations.done.size}.`);
  if (leaks?.some(({ streams }) => streams?.length)) {
    note("Revoking a key does not stop its streams. Remove any that you do not recognise with `audit streams delete`.");
  }
  if (own.length > 0)
    note("STRATHON_API_KEY was among the leaked keys, and was revoked last. Run this again with another key.");
  if (failures.length > 0) throw failures[0];
}

export function addLeakedCommand(keys: Command): void {
  projectCommand(
    keys,
    "leaked",
    "find leaked keys in the text on stdin and show their activity; exits with 6 if one is live",
  )
    .option("--revoke", "revoke the keys that are found")
    .option(
      "--minted-since <duration>",
      "with --revoke, also revoke the keys that the leaked keys created within this time, directly or through other keys",
      duration("--minted-since"),
    )
    .option("-y, --yes", "skip the confirmation")
    .action(reportLeaks);
}
