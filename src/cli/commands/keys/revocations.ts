import { Readable } from "node:stream";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import type { ApiKey } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import { nameOf } from "../../../client/display-text.js";
import type { ManagementClient } from "../../../client/management.js";
import { ignoreCodes, inProject } from "../../../client/services.js";
import { note } from "../../output/terminal.js";
import { CONCURRENCY } from "../../remote.js";
import { generations, type ReadChildKeys } from "./descendants.js";

/** Revokes keys, and continues past any that it cannot revoke. */
export interface Revocations {
  /** The ids of the keys that it has revoked. */
  done: Set<string>;
  revoke(keys: ApiKey[]): Promise<void>;
  /** Revokes the keys that these keys created since that time, the keys that those created, and so on. */
  revokeDescendants(keys: ApiKey[], since: number, sparedId: string | undefined): Promise<void>;
}

export function createRevocations(
  client: ManagementClient,
  readChildKeys: ReadChildKeys,
  onFailure: (error: unknown) => void,
): Revocations {
  const done = new Set<string>();

  async function revokeOne(key: ApiKey): Promise<void> {
    try {
      // Not found means that someone else has revoked the key or deleted its project.
      const answer = await client.keys
        .revokeKey({ id: key.id }, inProject(key.projectId))
        .catch(ignoreCodes(Code.NotFound));
      if (answer) done.add(key.id);
    } catch (error) {
      note(`Could not revoke ${nameOf(key)}.`);
      onFailure(error);
    }
  }

  function revoke(keys: ApiKey[]): Promise<void> {
    return Readable.from(keys.filter(({ revokedAt }) => !revokedAt)).forEach(revokeOne, CONCURRENCY);
  }

  async function revokeDescendants(keys: ApiKey[], since: number, sparedId: string | undefined): Promise<void> {
    const isRecent = ({ createdAt }: ApiKey): boolean => !createdAt || timestampMs(createdAt) >= since;
    const readOthers: ReadChildKeys = async (parents, isWanted) => {
      const minted = await readChildKeys(parents, isWanted);
      const isOnlyDescendant = minted.some(({ id }) => id === sparedId) && !keys.some(({ id }) => id === sparedId);
      if (isOnlyDescendant)
        note("STRATHON_API_KEY was created by a leaked key, directly or indirectly, but was not revoked.");
      return minted.filter(({ id }) => id !== sparedId);
    };
    // Revoking a key waits for the keys that it is creating to commit, so the next generation is read complete.
    for await (const minted of generations(readOthers, keys, isRecent)) await revoke(minted);
  }

  return { done, revoke, revokeDescendants: (...given) => revokeDescendants(...given).catch(onFailure) };
}
