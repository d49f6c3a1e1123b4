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

/** Ends keys, and goes on past any that it cannot end. */
export interface Revocations {
  /** The ids of those that it has ended. */
  done: Set<string>;
  revoke(keys: ApiKey[]): Promise<void>;
  /** Ends what these keys have minted since then, what those have, and so on. */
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
      // Not found means that someone else has ended it, or its project.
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
      if (isOnlyMinted) note("STRATHON_API_KEY was minted by one of them, and is spared.");
      return minted.filter(({ id }) => id !== sparedId);
    };
    // A revoke waits for its key's mints to commit, so a generation that is read after it is complete.
    for await (const minted of generations(readOthers, keys, isRecent)) await revoke(minted);
  }

  return { done, revoke, revokeMinted: (...given) => revokeMinted(...given).catch(onFailure) };
}
