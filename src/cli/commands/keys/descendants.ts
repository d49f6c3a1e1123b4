// Follows `created_by` down from some keys, through every project that the caller can see.
import { Code } from "@connectrpc/connect";
import type { ApiKey } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import type { ManagementClient } from "../../../client/management.js";
import { assertUnderstood, ignoreCodes, inProject } from "../../../client/services.js";
import { DEFAULT_PROJECT_ID } from "../../../keys/project.js";
import { MAX_PAGE } from "../../../rpc/paging.js";
import { note } from "../../output/terminal.js";
import { paginate } from "../../remote.js";

/**
 * Returns the keys that these keys created, revoked or not. It reads newest first and stops at the first page with an
 * unwanted key, so `isWanted` must accept every key that is newer than one it accepts.
 */
export type ReadChildKeys = (parents: ApiKey[], isWanted: (key: ApiKey) => boolean) => Promise<ApiKey[]>;

/** `client` must name no project. */
export function createChildKeyReader({ keys }: ManagementClient): ReadChildKeys {
  let canListAllProjects = true;

  async function listPage(projectId: string, ids: string[], cursor: string): ReturnType<typeof keys.listKeys> {
    const request = { createdBy: ids.join(), includeRevoked: true, limit: MAX_PAGE, cursor };
    // Only a key of the default project can have created keys in another project.
    if (projectId === DEFAULT_PROJECT_ID && canListAllProjects) {
      const page = await keys
        .listKeys({ ...request, allProjects: true }, { onHeader: assertUnderstood })
        .catch(ignoreCodes(Code.PermissionDenied));
      if (page) return page;
      canListAllProjects = false;
      note("Without projects:admin, this report leaves out keys created in other projects.");
    }
    return keys.listKeys(request, inProject(projectId));
  }

  async function childKeysIn(projectId: string, ids: string[], isWanted: (key: ApiKey) => boolean): Promise<ApiKey[]> {
    const minted: ApiKey[] = [];
    const read = (cursor: string): ReturnType<typeof listPage> => listPage(projectId, ids, cursor);
    for await (const page of paginate(read, ({ apiKeys }) => apiKeys)) {
      minted.push(...page.filter(isWanted));
      if (!page.every(isWanted)) break;
    }
    return minted;
  }

  return async (parents, isWanted) => {
    const batches: ApiKey[][] = [];
    for (const projectId of new Set(parents.map((key) => key.projectId))) {
      const ids = parents.filter((key) => key.projectId === projectId).map(({ id }) => id);
      while (ids.length > 0) {
        // Calls in a deleted project fail as not found. None of its keys works anyway.
        batches.push(
          (await childKeysIn(projectId, ids.splice(0, MAX_PAGE), isWanted).catch(ignoreCodes(Code.NotFound))) ?? [],
        );
      }
    }
    return batches.flat();
  };
}

/**
 * Yields the keys that `roots` created, then the keys that those created, and so on. Each generation is read only after
 * the caller has finished with the one before.
 */
export async function* generations(
  read: ReadChildKeys,
  roots: ApiKey[],
  isWanted: (key: ApiKey) => boolean = () => true,
): AsyncIterable<ApiKey[]> {
  for (let minted = await read(roots, isWanted); minted.length > 0; minted = await read(minted, isWanted)) yield minted;
}
