// `keys rotate` and `keys revoke`, which may ask for confirmation first.
import { timestampMs } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import { RotateKeyResponseSchema } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import { fromNow, lastUseOf, nameOf } from "../../../client/display-text.js";
import type { ManagementClient } from "../../../client/management.js";
import { ignoreCodes } from "../../../client/services.js";
import { DEFAULT_GRACE_HOURS } from "../../../keys/rotation.js";
import { type IdempotencyOptions, idempotentCall } from "../../options/idempotency.js";
import { type ExpiryOptions, expiryOf } from "../../options/values.js";
import { type OutputOptions, printSecret } from "../../output/print.js";
import { confirm, note, print } from "../../output/terminal.js";
import type { ProjectOptions } from "../../remote.js";

interface Options extends OutputOptions, ProjectOptions, IdempotencyOptions {
  yes?: boolean;
}

/** A caller that may write keys but not read them gets only the id. */
async function describe({ keys }: ManagementClient, id: string): Promise<string> {
  const key = (await keys.getKey({ id }).catch(ignoreCodes(Code.PermissionDenied)))?.apiKey;
  return key ? `${nameOf(key)}, ${lastUseOf(key)}` : id;
}

export async function rotateKey(
  client: ManagementClient,
  id: string,
  options: ExpiryOptions & Options & { grace?: number },
): Promise<void> {
  const { grace = DEFAULT_GRACE_HOURS * 3_600_000 } = options;
  const ask = async (): Promise<string> =>
    `Key ${await describe(client, id)}, will stop working before its replacement is in use. Rotate it?`;
  if (grace === 0) await confirm(ask, options);
  // Read this first, because nothing may fail between creating a secret and showing it.
  const ownExpiry = (await client.keys.getKey({ id }).catch(() => undefined))?.apiKey?.expiresAt;
  const end = Math.min(Date.now() + grace, ownExpiry ? timestampMs(ownExpiry) : Infinity);
  const request = { id, gracePeriodHours: grace / 3_600_000, expiresAt: expiryOf(options) };
  const rotated = await client.keys.rotateKey(request, idempotentCall(options.idempotencyKey));
  const ending =
    end > Date.now() ? `expires ${fromNow(end)}, at ${new Date(end).toISOString().slice(0, 19)}Z` : "has expired";
  const done = `Key ${rotated.apiKey?.id} replaces ${id}, which ${ending}.`;
  await printSecret(RotateKeyResponseSchema, rotated, rotated.key, done, options);
}

export async function revokeKey(client: ManagementClient, id: string, options: Options): Promise<void> {
  await confirm(async () => `Revoke key ${await describe(client, id)}? This cannot be undone.`, options);
  await client.keys.revokeKey({ id });
  if (options.json) await print([JSON.stringify({ id, revoked: true })]);
  else note(`Revoked key ${id}.`);
}
