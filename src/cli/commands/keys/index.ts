import { timestampMs } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import { type Command, Option } from "commander";
import {
  CreateKeyResponseSchema,
  GetKeyResponseSchema,
  RotateKeyResponseSchema,
  UpdateKeyResponseSchema,
  VerifyKeyResponseSchema,
} from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import { fromNow, lastUseOf, nameOf } from "../../../client/display-text.js";
import type { ManagementClient } from "../../../client/management.js";
import { ignoreCodes } from "../../../client/services.js";
import { DEFAULT_GRACE_HOURS } from "../../../keys/rotation.js";
import { checkReplica } from "../../old-replica.js";
import { type AdjustOptions, adjustLimit, type LimitOwner, withAdjustment } from "../../options/adjust.js";
import { etagOption, type GetOptions, ifMatchHeaders, ifMatchOption, printOneOrEtag } from "../../options/etag.js";
import { type IdempotencyOptions, idempotencyOption, idempotentCall } from "../../options/idempotency.js";
import { clearLimitsOption, withLimits } from "../../options/limits.js";
import { resolveKeyId } from "../../options/resolve-id.js";
import {
  limitsForUpdate,
  type ScheduleOptions,
  scheduledLimits,
  scheduleFlags,
  withClearSchedule,
  withSchedule,
} from "../../options/schedule.js";
import {
  duration,
  type ExpiryOptions,
  expiryOf,
  list,
  type MetadataOptions,
  metadataOf,
  pairs,
  updateMaskOf,
  withExpiry,
} from "../../options/values.js";
import { type OutputOptions, printOne, printSecret } from "../../output/print.js";
import { confirm, note, print, readHiddenLines } from "../../output/terminal.js";
import { connect, type ProjectOptions, projectCommand, remoteCommand } from "../../remote.js";
import { addLeakedCommand } from "./leaked.js";
import { addListCommand } from "./list.js";

interface Options extends OutputOptions, ProjectOptions, IdempotencyOptions {
  yes?: boolean;
}

interface SettingsOptions extends ExpiryOptions, ScheduleOptions, MetadataOptions, Options {
  name?: string;
  scope?: string[];
  allowIp?: string[];
}

interface UpdateOptions extends SettingsOptions {
  neverExpires?: boolean;
  allowAnyIp?: boolean;
  ifMatch?: string;
  disable?: boolean;
  enable?: boolean;
}

function withSettings(command: Command): Command {
  return withSchedule(withLimits(withExpiry(command)))
    .option("--scope <scope>", "a scope to grant, such as traces:write (repeatable)", list)
    .option("--allow-ip <range>", "an address or CIDR range that may use the key (repeatable)", list)
    .option("--metadata <name=value>", "a metadata entry to store with the key (repeatable)", pairs("--metadata"));
}

function settingsOf(options: SettingsOptions) {
  return {
    name: options.name,
    scopes: options.scope,
    expiresAt: expiryOf(options),
    allowedIps: options.allowIp,
    metadata: metadataOf(options),
  };
}

/** For a command whose argument names a key. */
function keyAction<O extends Options>(
  act: (client: ManagementClient, id: string, options: O) => Promise<void>,
): (text: string, options: O) => Promise<void> {
  return async (text, options) => {
    const client = connect(options);
    await act(client, await resolveKeyId(client, text), options);
  };
}

/** A caller that may write keys but not read them gets only the id. */
async function describe({ keys }: ManagementClient, id: string): Promise<string> {
  const key = (await keys.getKey({ id }).catch(ignoreCodes(Code.PermissionDenied)))?.apiKey;
  return key ? `${nameOf(key)}, ${lastUseOf(key)}` : id;
}

async function createKey(options: SettingsOptions): Promise<void> {
  const client = connect(options);
  const request = { ...settingsOf(options), limits: scheduledLimits(options) };
  const { onHeader, assertApplied } = await checkReplica(client, scheduleFlags(options));
  const created = await client.keys.createKey(request, { ...idempotentCall(options.idempotencyKey), onHeader });
  await printSecret(CreateKeyResponseSchema, created, created.key, `Created key ${created.apiKey?.id}.`, options);
  assertApplied();
}

async function getKey({ keys }: ManagementClient, id: string, options: Options & GetOptions): Promise<void> {
  await printOneOrEtag(GetKeyResponseSchema, await keys.getKey({ id }), options);
}

async function updateKey(client: ManagementClient, id: string, options: UpdateOptions): Promise<void> {
  const settings = settingsOf(options);
  const { limits, etag } = await limitsForUpdate(options, async () => {
    const { apiKey, etag } = await client.keys.getKey({ id });
    return { limits: apiKey?.limits, etag };
  });
  const given = {
    name: settings.name,
    scopes: settings.scopes,
    expires_at: settings.expiresAt ?? options.neverExpires,
    allowed_ips: settings.allowedIps ?? options.allowAnyIp,
    metadata: settings.metadata ?? options.clearMetadata,
    limits: limits ?? options.clearLimits,
    disabled: options.disable ?? options.enable,
  };
  const request = { id, ...settings, limits, disabled: options.disable, updateMask: updateMaskOf(given) };
  const flags = { ...scheduleFlags(options), "--if-match": options.ifMatch };
  const { onHeader, assertApplied } = await checkReplica(client, flags);
  const updated = await client.keys.updateKey(request, { headers: ifMatchHeaders(etag), onHeader });
  assertApplied();
  await printOne(UpdateKeyResponseSchema, updated, options);
}

async function adjustKey(text: string, per: string, options: AdjustOptions & ProjectOptions): Promise<void> {
  const client = connect(options);
  const id = await resolveKeyId(client, text);
  const owner: LimitOwner = {
    id,
    read: () => client.keys.getKey({ id }),
    adjust: (request, call) => client.keys.adjustKeyLimit({ id, ...request }, call),
  };
  await adjustLimit(owner, per, options);
}

async function rotateKey(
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

async function revokeKey(client: ManagementClient, id: string, options: Options): Promise<void> {
  await confirm(async () => `Revoke key ${await describe(client, id)}? This cannot be undone.`, options);
  await client.keys.revokeKey({ id });
  if (options.json) await print([JSON.stringify({ id, revoked: true })]);
  else note(`Revoked key ${id}.`);
}

async function verifyKey(options: OutputOptions & { scope?: string[]; clientIp?: string }): Promise<void> {
  let key = "";
  for await (key of readHiddenLines("Paste the key and press Enter.")) break;
  const identity = await connect({}, "").keys.verifyKey({
    key,
    requiredScopes: options.scope,
    clientIp: options.clientIp,
    cost: 0n,
  });
  await printOne(VerifyKeyResponseSchema, identity, options);
}

export function addKeyCommands(program: Command): void {
  const keys = program
    .command("keys")
    .description("manage API keys; give a <key> as its id, or a prefix or name that matches only one key");
  const command = (usage: string, description: string): Command => projectCommand(keys, usage, description);

  withSettings(command("create", "create a key; stdout gets only the new key"))
    .requiredOption("--name <name>", "what the key is for")
    .addOption(idempotencyOption("a retry with the same text creates no second key"))
    .action(createKey);
  addListCommand(keys);
  command("get <key>", "show one key").addOption(etagOption()).action(keyAction(getKey));
  withClearSchedule(withSettings(command("update <key>", "change a key; each flag replaces the whole setting")))
    .option("--name <name>", "what the key is for")
    .addOption(new Option("--never-expires", "clear the expiry").conflicts(["expiresIn", "expiresAt"]))
    .addOption(new Option("--allow-any-ip", "clear the allow-list").conflicts("allowIp"))
    .addOption(new Option("--clear-metadata", "clear the metadata").conflicts("metadata"))
    .addOption(clearLimitsOption())
    .option("--disable", "refuse the key until it is enabled")
    .addOption(new Option("--enable", "undo --disable").conflicts("disable"))
    .addOption(ifMatchOption())
    .action(keyAction(updateKey));
  withAdjustment(
    command("adjust <key> <per>", "top up, refund or reset a limit; <per> says which, such as month or total"),
  ).action(adjustKey);
  withExpiry(command("rotate <key>", "replace a key with a new one; stdout gets only the new key"))
    .option("--grace <duration>", "how long the old key keeps working (default: 72h)", duration("--grace"))
    .option("-y, --yes", "skip the confirmation for --grace 0")
    .addOption(idempotencyOption("a retry with the same text creates no second key"))
    .action(keyAction(rotateKey));
  command("revoke <key>", "revoke a key permanently")
    .option("-y, --yes", "skip the confirmation")
    .action(keyAction(revokeKey));
  addLeakedCommand(keys);
  remoteCommand(keys, "verify", "verify the key on stdin without spending from its limits; needs no STRATHON_API_KEY")
    .option("--scope <scope>", "a scope that the key must have (repeatable)", list)
    .option("--client-ip <address>", "the address to check against the key's allow-list")
    .action(verifyKey);
}
