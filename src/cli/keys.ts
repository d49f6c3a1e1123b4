import { createInterface } from "node:readline";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import { type Command, Option } from "commander";
import {
  type ApiKey,
  ApiKeySchema,
  CreateKeyResponseSchema,
  GetKeyResponseSchema,
  RotateKeyResponseSchema,
  UpdateKeyResponseSchema,
  VerifyKeyResponseSchema,
} from "../../gen/strathon/auth/v1/api_key_pb.js";
import { checkMetadata } from "../keys/input.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { clearLimitsOption, type LimitOptions, withLimits } from "./limits.js";
import { duration, type ExpiryOptions, expiryOf, list, maskOf, pairs, withExpiry } from "./options.js";
import { type OutputOptions, printList, printOne, printSecret } from "./output.js";
import { connect, pagesOf, remoteCommand } from "./remote.js";
import { confirm, note, print } from "./terminal.js";

interface SettingsOptions extends ExpiryOptions, LimitOptions, OutputOptions {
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

interface ListOptions extends OutputOptions {
  includeRevoked?: boolean;
  unusedFor?: number;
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

async function createKey(options: SettingsOptions): Promise<void> {
  const created = await connect().keys.createKey(settingsOf(options));
  await printSecret(CreateKeyResponseSchema, created, created.key, `Created key ${created.apiKey?.id}.`, options);
}

async function listKeys({ includeRevoked, unusedFor, json }: ListOptions): Promise<void> {
  const { keys } = connect();
  const since = Date.now() - (unusedFor ?? -Infinity);
  // A key that was never used has been unused since it was made.
  const isStale = ({ createdAt, lastUsedAt = createdAt }: ApiKey): boolean =>
    !lastUsedAt || timestampMs(lastUsedAt) <= since;
  const pages = pagesOf(
    (cursor) => keys.listKeys({ includeRevoked, limit: MAX_PAGE, cursor }),
    ({ apiKeys }) => apiKeys.filter(isStale),
  );
  const revoked = includeRevoked ? ["revoked_at"] : [];
  const columns = ["id", "key_prefix", "last_used_at", "expires_at", ...revoked, "disabled", "scopes", "name"];
  await printList(ApiKeySchema, pages, columns, { json });
}

async function updateKey(id: string, options: UpdateOptions): Promise<void> {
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
  const updated = await connect().keys.updateKey({
    id,
    ...settings,
    disabled: options.disable,
    updateMask: maskOf(given),
  });
  await printOne(UpdateKeyResponseSchema, updated, options);
}

async function rotateKey(
  id: string,
  options: ExpiryOptions & OutputOptions & { grace?: number; yes?: boolean },
): Promise<void> {
  const { keys } = connect();
  if (options.grace === 0) await confirm(`End key ${id} now, before its successor is in use?`, options);
  const gracePeriodHours = options.grace === undefined ? undefined : options.grace / 3_600_000;
  const rotated = await keys.rotateKey({ id, gracePeriodHours, expiresAt: expiryOf(options) });
  await printSecret(
    RotateKeyResponseSchema,
    rotated,
    rotated.key,
    `Key ${rotated.apiKey?.id} succeeds ${id}.`,
    options,
  );
}

async function revokeKey(id: string, options: OutputOptions & { yes?: boolean }): Promise<void> {
  const { keys } = connect();
  await confirm(`Revoke key ${id}? This cannot be undone.`, options);
  await keys.revokeKey({ id });
  if (options.json) await print([JSON.stringify({ id, revoked: true })]);
  else note(`Revoked key ${id}.`);
}

async function verifyKey(options: OutputOptions & { scope?: string[]; clientIp?: string }): Promise<void> {
  if (process.stdin.isTTY) note("Paste the key and press Enter.");
  // With no output stream, a terminal does not echo the key.
  const lines = createInterface({ input: process.stdin, terminal: process.stdin.isTTY });
  const { value: key = "" } = await lines[Symbol.asyncIterator]().next();
  lines.close();
  const identity = await connect("").keys.verifyKey({
    key,
    requiredScopes: options.scope,
    clientIp: options.clientIp,
    cost: 0n,
  });
  await printOne(VerifyKeyResponseSchema, identity, options);
}

export function addKeyCommands(program: Command): void {
  const keys = program.command("keys").description("manage the keys of STRATHON_API_KEY's project");
  const command = (usage: string, description: string): Command => remoteCommand(keys, usage, description);

  withSettings(command("create", "mint a key and print it alone on stdout"))
    .requiredOption("--name <name>", "what the key is for")
    .action(createKey);
  command("list", "list keys, newest first")
    .option("--include-revoked", "list revoked keys too")
    .option("--unused-for <duration>", "only keys not used for this long, such as 90d", duration("--unused-for"))
    .action(listKeys);
  command("get <id>", "show one key").action(async (id: string, options: OutputOptions) =>
    printOne(GetKeyResponseSchema, await connect().keys.getKey({ id }), options),
  );
  withSettings(command("update <id>", "change a key; each flag replaces the whole setting"))
    .option("--name <name>", "what the key is for")
    .addOption(new Option("--never-expires", "clear the expiry").conflicts(["expiresIn", "expiresAt"]))
    .addOption(new Option("--allow-any-ip", "clear the allow-list").conflicts("allowIp"))
    .addOption(new Option("--clear-metadata", "clear the metadata").conflicts("metadata"))
    .addOption(clearLimitsOption())
    .option("--disable", "refuse the key until it is enabled")
    .addOption(new Option("--enable", "undo --disable").conflicts("disable"))
    .action(updateKey);
  withExpiry(command("rotate <id>", "mint a successor and print it alone on stdout"))
    .option("--grace <duration>", "how long the old key goes on working (default: 72h)", duration("--grace"))
    .option("-y, --yes", "do not ask before --grace 0")
    .action(rotateKey);
  command("revoke <id>", "end a key for good").option("-y, --yes", "do not ask").action(revokeKey);
  command("verify", "check the key on stdin, spending nothing; needs no STRATHON_API_KEY")
    .option("--scope <scope>", "repeatable: a scope that the key must hold", list)
    .option("--client-ip <address>", "the address to check against the key's allow-list")
    .action(verifyKey);
}
