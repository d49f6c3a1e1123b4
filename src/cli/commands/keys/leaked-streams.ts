// A stream outlives the key that created it, so a thief could go on reading the audit log after a revocation.
import { Readable } from "node:stream";
import { Code, ConnectError } from "@connectrpc/connect";
import type { ApiKey } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import type { AuditStream } from "../../../../gen/strathon/auth/v1/audit_pb.js";
import type { ManagementClient } from "../../../client/management.js";
import { ignoreCodes, inProject } from "../../../client/services.js";
import { DEFAULT_PROJECT_ID } from "../../../keys/project.js";
import { MAX_PAGE } from "../../../rpc/paging.js";
import { note } from "../../output/terminal.js";
import { CONCURRENCY, paginate } from "../../remote.js";
import type { Leak } from "./leak-report.js";

const REASONS_TO_SKIP: Partial<Record<Code, string>> = {
  [Code.PermissionDenied]: "STRATHON_API_KEY lacks audit:read",
  [Code.Unimplemented]: "a replica of version 0.2.0 or older answered",
};

const suspectsOf = ({ key, minted = [] }: Leak): ApiKey[] => [key, ...minted];

/** A key of the default project may have acted in any project, whatever scopes it has now. */
async function projectsToSearch({ projects }: ManagementClient, suspects: ApiKey[]): Promise<Set<string>> {
  const ids = new Set(suspects.map(({ projectId }) => projectId));
  if (!ids.has(DEFAULT_PROJECT_ID)) return ids;
  const pages = paginate(
    (cursor) => projects.listProjects({ limit: MAX_PAGE, cursor }),
    (page) => page.projects.map(({ id }) => id),
  );
  const all: string[][] | undefined = await Readable.from(pages).toArray().catch(ignoreCodes(Code.PermissionDenied));
  if (!all)
    note(
      "Without projects:admin, this report leaves out streams in other projects and streams that cover all projects.",
    );
  return new Set([...ids, ...(all?.flat() ?? [])]);
}

async function readStreams(client: ManagementClient, suspects: ApiKey[]): Promise<AuditStream[]> {
  // Calls in a deleted project fail as not found.
  const streamsIn = async (projectId: string): Promise<AuditStream[]> =>
    (await client.audit.listAuditStreams({}, inProject(projectId)).catch(ignoreCodes(Code.NotFound)))?.data ?? [];
  return Readable.from(await projectsToSearch(client, suspects))
    .flatMap(streamsIn, CONCURRENCY)
    .toArray();
}

/** Adds to each leak the streams that its key, or a descendant, created. `client` must name no project. */
export async function withStreams(client: ManagementClient, leaks: Leak[]): Promise<Leak[]> {
  try {
    const streams = await readStreams(client, leaks.flatMap(suspectsOf));
    return leaks.map((leak) => {
      const ids = new Set(suspectsOf(leak).map(({ id }) => id));
      return { ...leak, streams: streams.filter(({ createdBy }) => ids.has(createdBy)) };
    });
  } catch (error) {
    const reason = REASONS_TO_SKIP[ConnectError.from(error).code];
    if (!reason) throw error;
    note(`Could not look for audit streams that these keys created: ${reason}.`);
    return leaks;
  }
}
