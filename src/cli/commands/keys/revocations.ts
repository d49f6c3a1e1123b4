import { Readable } from "node:stream";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import type { ApiKey } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import { nameOf } from "../../../client/display-text.js";
import type { ManagementClient } from "../../../client/management.js";
import { inProject, unless } from "../../../client/services.js";
import { note } from "../../output/terminal.js";
import { AT_ONCE } from "../../remote.js";
import { generations, type ReadMinted } from "./minted-keys.js";

/** Revokes keys, and continues past any that it cannot revoke. */
export interface Revocations {
  /** The ids of the keys that it has revoked. */
  done: Set<string>;
  revoke(keys: ApiKey[]): Promise<void>;
  /** Revokes the keys that these keys created since that time, the keys that those created, and so on. */
  revokeMinted(keys: ApiKey[], since: number, sparedId: string | undefined): Promise<void>;
}

export function createRevocations(
  client: ManagementClient,
  readMinted: ReadMinted,
  onFailure: (error: unknown) => void,
): Revocations {
  const done = new Set<string>();

  async function revokeOne(key: ApiKey): Promise<void> {
    try {
      // Not found means that someone else has revoked the key or deleted its project.
      const answer = await client.keys.revokeKey({ id: key.id }, inProject(key.projectId)).catch(unless(Code.NotFound));
      if (answer) done.add(key.id);
    } catch (error) {
      note(`Could not revoke ${nameOf(key)}.`);
      onFailure(error);
    }
  }

  function revoke(keys: ApiKey[]): Promise<void> {
    return Readable.from(keys.filter(({ revokedAt }) => !revokedAt)).forEach(revokeOne, AT_ONCE);
  }

  async function revokeMinted(keys: ApiKey[], since: number, sparedId: string | undefined): Promise<void> {
    const isRecent = ({ createdAt }: ApiKey): boolean => !createdAt || timestampMs(createdAt) >= since;
    const readOthers: ReadMinted = async (minters, isWanted) => {
      const minted = await readMinted(minters, isWanted);
      const isOnlyMinted = minted.some(({ id }) => id === sparedId) && !keys.some(({ id }) => id === sparedId);
      if (isOnlyMinted)
        note("STRATHON_API_KEY was created by a leaked key, directly or indirectly, but was not revoked.");
      return minted.filter(({ id }) => id !== sparedId);
    };
    // Revoking a key waits for the keys that it is creating to commit, so the next generation is read complete.
    for await (const minted of generations(readOthers, keys, isRecent)) await revoke(minted);
  }

  return { done, revoke, revokeMinted: (...given) => revokeMinted(...given).catch(onFailure) };
}
