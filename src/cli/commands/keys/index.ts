import { type Command, Option } from "commander";
import { GetKeyResponseSchema, VerifyKeyResponseSchema } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import type { ManagementClient } from "../../../client/management.js";
import { type AdjustOptions, adjustLimit, type LimitOwner, withAdjustment } from "../../options/adjust.js";
import { etagOption, type GetOptions, ifMatchOption, printOneOrEtag } from "../../options/etag.js";
import { idempotencyOption } from "../../options/idempotency.js";
import { clearLimitsOption } from "../../options/limits.js";
import { resolveKeyId } from "../../options/resolve-id.js";
import { withClearSchedule } from "../../options/schedule.js";
import { duration, list, withExpiry } from "../../options/values.js";
import { type OutputOptions, printOne } from "../../output/print.js";
import { readHiddenLines } from "../../output/terminal.js";
import { connect, type ProjectOptions, projectCommand, remoteCommand } from "../../remote.js";
import { addLeakedCommand } from "./leaked.js";
import { addListCommand } from "./list.js";
import { revokeKey, rotateKey } from "./rotate-revoke.js";
import { createKey, updateKey, withSettings } from "./settings.js";

/** For a command whose argument names a key. */
function keyAction<O extends ProjectOptions>(
  act: (client: ManagementClient, id: string, options: O) => Promise<void>,
): (text: string, options: O) => Promise<void> {
  return async (text, options) => {
    const client = connect(options);
    await act(client, await resolveKeyId(client, text), options);
  };
}

async function getKey({ keys }: ManagementClient, id: string, options: ProjectOptions & GetOptions): Promise<void> {
  await printOneOrEtag(GetKeyResponseSchema, await keys.getKey({ id }), options);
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
