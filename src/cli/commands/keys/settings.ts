import type { Command } from "commander";
import { CreateKeyResponseSchema, UpdateKeyResponseSchema } from "../../../../gen/strathon/auth/v1/api_key_pb.js";
import type { ManagementClient } from "../../../client/management.js";
import { checkReplica } from "../../old-replica.js";
import { ifMatchHeaders } from "../../options/etag.js";
import { type IdempotencyOptions, idempotentCall } from "../../options/idempotency.js";
import { withLimits } from "../../options/limits.js";
import {
  limitsForUpdate,
  type ScheduleOptions,
  scheduledLimits,
  scheduleFlags,
  withSchedule,
} from "../../options/schedule.js";
import {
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
import { connect, type ProjectOptions } from "../../remote.js";

interface SettingsOptions
  extends ExpiryOptions,
    ScheduleOptions,
    MetadataOptions,
    OutputOptions,
    ProjectOptions,
    IdempotencyOptions {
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

export function withSettings(command: Command): Command {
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

export async function createKey(options: SettingsOptions): Promise<void> {
  const client = connect(options);
  const request = { ...settingsOf(options), limits: scheduledLimits(options) };
  const { onHeader, assertApplied } = await checkReplica(client, scheduleFlags(options));
  const created = await client.keys.createKey(request, { ...idempotentCall(options.idempotencyKey), onHeader });
  await printSecret(CreateKeyResponseSchema, created, created.key, `Created key ${created.apiKey?.id}.`, options);
  assertApplied();
}

export async function updateKey(client: ManagementClient, id: string, options: UpdateOptions): Promise<void> {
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
