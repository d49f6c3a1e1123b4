import { timestampMs } from "@bufbuild/protobuf/wkt";
import { type CallOptions, Code } from "@connectrpc/connect";
import { type Command, Option } from "commander";
import {
  CreateKeyResponseSchema,
  GetKeyResponseSchema,
  RotateKeyResponseSchema,
  UpdateKeyResponseSchema,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import type { ManagementClient } from "../client/management.js";
import { unless } from "../client/services.js";
import { fromNow, lastUseOf, nameOf } from "../client/words.js";
import { invalid } from "../keys/failure.js";
import { IDEMPOTENCY_HEADER } from "../keys/headers.js";
import { checkMetadata } from "../keys/input.js";
import { DEFAULT_GRACE_HOURS } from "../keys/rotation.js";
import { addLeakedCommand } from "./leaked.js";
import { clearLimitsOption, type LimitOptions, withLimits } from "./limits.js";
import { addListCommand } from "./list-keys.js";
import { keyIdOf } from "./names.js";
import { duration, type ExpiryOptions, expiryOf, list, maskOf, pairs, withExpiry } from "./options.js";
import { type OutputOptions, printOne, printSecret } from "./output.js";
import { connect, type ProjectOptions, projectCommand, remoteCommand } from "./remote.js";
import { confirm, hiddenLines, note, print } from "./terminal.js";

interface Options extends OutputOptions, ProjectOptions {
  idempotencyKey?: string;
  yes?: boolean;
}

interface SettingsOptions extends ExpiryOptions, LimitOptions, Options {
  name?: string;
  scope?: string[];
  allowIp?: string[];
  metadata?: [string, string][];
}

interface UpdateOptions extends SettingsOptions {
  neverExpires?: boolean;
  allowAnyIp?: boolean;
  clearMetadata?: boolean;
  disable?: boolean;
  enable?: boolean;
}

function withSettings(command: Command): Command {
  return withLimits(withExpiry(command))
    .option("--scope <scope>", "repeatable, such as traces:write", list)
    .option("--allow-ip <range>", "repeatable: an address or CIDR range that may use the key", list)
    .option("--metadata <name=value>", "repeatable", pairs("--metadata"));
}

function settingsOf(options: SettingsOptions) {
  const metadata = options.metadata && checkMetadata(Object.fromEntries(options.metadata));
  return {
    name: options.name,
    scopes: options.scope,
    expiresAt: expiryOf(options),
    allowedIps: options.allowIp,
    metadata,
    limits: options.limit,
  };
}

function idempotencyOption(): Option {
  return new Option("--idempotency-key <text>", "makes the command safe to repeat: a repeat mints nothing");
}

function once({ idempotencyKey }: Options): CallOptions {
  if (idempotencyKey === undefined) return {};
  if (!/^[ -~]+$/.test(idempotencyKey)) throw invalid("--idempotency-key", "must be printable ASCII, and not empty");
  return { headers: { [IDEMPOTENCY_HEADER]: idempotencyKey } };
}

/** For a command whose argument names a key. */
function onKey<O extends Options>(
  act: (client: ManagementClient, id: string, options: O) => Promise<void>,
): (text: string, options: O) => Promise<void> {
  return async (text, options) => {
    const client = connect(options);
    await act(client, await keyIdOf(client, text), options);
  };
}

/** A caller that may write keys but not read them gets only the id. */
async function describe({ keys }: ManagementClient, id: string): Promise<string> {
  const key = (await keys.getKey({ id }).catch(unless(Code.PermissionDenied)))?.apiKey;
  return key ? `${nameOf(key)}, ${lastUseOf(key)}` : id;
}

async function createKey(options: SettingsOptions): Promise<void> {
  const created = await connect(options).keys.createKey(settingsOf(options), once(options));
  await printSecret(CreateKeyResponseSchema, created, created.key, `Created key ${created.apiKey?.id}.`, options);
}

async function getKey({ keys }: ManagementClient, id: string, options: Options): Promise<void> {
  await printOne(GetKeyResponseSchema, await keys.getKey({ id }), options);
}

async function updateKey({ keys }: ManagementClient, id: string, options: UpdateOptions): Promise<void> {
  const settings = settingsOf(options);
  const given = {
    name: settings.name,
    scopes: settings.scopes,
    expires_at: settings.expiresAt ?? options.neverExpires,
    allowed_ips: settings.allowedIps ?? options.allowAnyIp,
    metadata: settings.metadata ?? options.clearMetadata,
    limits: settings.limits ?? options.clearLimits,
    disabled: options.disable ?? options.enable,
  };
  const updated = await keys.updateKey({
    id,
    ...settings,
    disabled: options.disable,
    updateMask: maskOf(given),
  });
  await printOne(UpdateKeyResponseSchema, updated, options);
}

async function rotateKey(
  client: ManagementClient,
  id: string,
  options: ExpiryOptions & Options & { grace?: number },
): Promise<void> {
  const { grace = DEFAULT_GRACE_HOURS * 3_600_000 } = options;
  const ask = async (): Promise<string> => `End key ${await describe(client, id)}, before its successor is in use?`;
  if (grace === 0) await confirm(ask, options);
  // Read first, since nothing may fail between minting a secret and showing it.
  const ownExpiry = (await client.keys.getKey({ id }).catch(() => undefined))?.apiKey?.expiresAt;
  const end = Math.min(Date.now() + grace, ownExpiry ? timestampMs(ownExpiry) : Infinity);
  const request = { id, gracePeriodHours: grace / 3_600_000, expiresAt: expiryOf(options) };
  const rotated = await client.keys.rotateKey(request, once(options));
  const ending =
    end > Date.now() ? `ends ${fromNow(end)}, at ${new Date(end).toISOString().slice(0, 19)}Z` : "has ended";
  const done = `Key ${rotated.apiKey?.id} succeeds ${id}, which ${ending}.`;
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
  for await (key of hiddenLines("Paste the key and press Enter.")) break;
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
    .description("manage keys. A <key> is an id, or a prefix or a name that fits only one");
  const command = (usage: string, description: string): Command => projectCommand(keys, usage, description);

  withSettings(command("create", "mint a key and print it alone on stdout"))
    .requiredOption("--name <name>", "what the key is for")
    .addOption(idempotencyOption())
    .action(createKey);
  addListCommand(keys);
  command("get <key>", "show one key").action(onKey(getKey));
  withSettings(command("update <key>", "change a key; each flag replaces the whole setting"))
    .option("--name <name>", "what the key is for")
    .addOption(new Option("--never-expires", "clear the expiry").conflicts(["expiresIn", "expiresAt"]))
    .addOption(new Option("--allow-any-ip", "clear the allow-list").conflicts("allowIp"))
    .addOption(new Option("--clear-metadata", "clear the metadata").conflicts("metadata"))
    .addOption(clearLimitsOption())
    .option("--disable", "refuse the key until it is enabled")
    .addOption(new Option("--enable", "undo --disable").conflicts("disable"))
    .action(onKey(updateKey));
  withExpiry(command("rotate <key>", "mint a successor and print it alone on stdout"))
    .option("--grace <duration>", "how long the old key goes on working (default: 72h)", duration("--grace"))
    .option("-y, --yes", "do not ask before --grace 0")
    .addOption(idempotencyOption())
    .action(onKey(rotateKey));
  command("revoke <key>", "end a key for good").option("-y, --yes", "do not ask").action(onKey(revokeKey));
  addLeakedCommand(keys);
  remoteCommand(keys, "verify", "check the key on stdin, spending nothing; needs no STRATHON_API_KEY")
    .option("--scope <scope>", "repeatable: a scope that the key must hold", list)
    .option("--client-ip <address>", "the address to check against the key's allow-list")
    .action(verifyKey);
}
