import { Code } from "@connectrpc/connect";
import type { Command } from "commander";
import {
  type AuditStream,
  AuditStreamSchema,
  CreateAuditStreamResponseSchema,
  UpdateAuditStreamResponseSchema,
} from "../../../../gen/strathon/auth/v1/audit_pb.js";
import { when } from "../../../client/display-text.js";
import { ignoreCodes } from "../../../client/services.js";
import { resolveStreamId } from "../../options/resolve-id.js";
import { list } from "../../options/values.js";
import { fieldColumn, type OutputOptions, printList, printOne, printSecret, type Views } from "../../output/print.js";
import { confirm, note, print } from "../../output/terminal.js";
import { connect, type ProjectOptions, projectCommand } from "../../remote.js";

interface Options extends OutputOptions, ProjectOptions {
  yes?: boolean;
}

interface CreateOptions extends Options {
  name: string;
  url: string;
  category?: string[];
  allProjects?: boolean;
}

function stateOf({ enabled, lastError }: AuditStream): string {
  if (!enabled) return "paused";
  return lastError === undefined ? "active" : "failing";
}

const VIEWS: Views<AuditStream> = {
  piped: ["id", "enabled", "events_behind", "last_delivered_at", "url", "name", "pause_reason", "last_error"].map(
    (name) => fieldColumn(AuditStreamSchema, name),
  ),
  terminal: [
    { title: "NAME", text: (stream) => stream.name, kind: "free text" },
    { title: "ID", text: (stream) => stream.id.slice(0, 8) },
    { title: "STATE", text: stateOf },
    { title: "BEHIND", text: (stream) => String(stream.eventsBehind), kind: "number" },
    { title: "URL", text: (stream) => stream.url, kind: "free text" },
    { title: "PROBLEM", text: (stream) => stream.pauseReason ?? stream.lastError ?? "-", kind: "free text" },
    { title: "LAST DELIVERY", text: (stream) => when(stream.lastDeliveredAt) },
  ],
};

async function createStream(options: CreateOptions): Promise<void> {
  const { name, url, category: categories, allProjects } = options;
  const created = await connect(options).audit.createAuditStream({ name, url, categories, allProjects });
  const { stream, secret } = created;
  await printSecret(
    CreateAuditStreamResponseSchema,
    created,
    secret,
    `Created stream ${stream?.id}.`,
    options,
    "secret",
  );
  if (!stream?.enabled) note(`The stream starts paused: ${stream?.pauseReason}`);
}

async function listStreams(options: Options): Promise<void> {
  const { data } = await connect(options).audit.listAuditStreams({});
  await printList(AuditStreamSchema, [data], VIEWS, options);
}

async function setEnabled(text: string, enabled: boolean, options: Options): Promise<void> {
  const client = connect(options);
  const id = await resolveStreamId(client, text);
  const updated = await client.audit.updateAuditStream({ id, enabled, updateMask: { paths: ["enabled"] } });
  if (options.json) await printOne(UpdateAuditStreamResponseSchema, updated, options);
  else note(`${enabled ? "Resumed" : "Paused"} stream ${id}.`);
}

async function deleteStream(text: string, options: Options): Promise<void> {
  const client = connect(options);
  const id = await resolveStreamId(client, text);
  await confirm(async () => {
    // A caller that may delete streams but not list them gets only the id.
    const listed = await client.audit.listAuditStreams({}).catch(ignoreCodes(Code.PermissionDenied));
    const stream = listed?.data.find((each) => each.id === id.toLowerCase());
    return `Delete stream ${stream ? `${JSON.stringify(stream.name)} to ${stream.url}` : id}? This cannot be undone.`;
  }, options);
  await client.audit.deleteAuditStream({ id });
  if (options.json) await print([JSON.stringify({ id, deleted: true })]);
  else note(`Deleted stream ${id}.`);
}

export function addStreamCommands(audit: Command): void {
  const streams = audit
    .command("streams")
    .description(
      "post audit events to webhooks; give a <stream> as its id, or a name or start of an id that matches only one",
    );
  const command = (usage: string, description: string): Command => projectCommand(streams, usage, description);

  command("create", "create a stream; stdout gets only its signing secret; also needs audit:write")
    .requiredOption("--name <name>", "what the stream is for")
    .requiredOption("--url <url>", "the URL to post to; its host must be in the service's STRATHON_AUTH_WEBHOOK_HOSTS")
    .option(
      "--category <category>",
      "the events to post: api_key, project or audit_stream (repeatable; default: all)",
      list,
    )
    .option("--all-projects", "post the events of every project; needs projects:admin")
    .action(createStream);
  command("list", "list streams, with how far behind each is and its last error").action(listStreams);
  command("pause <stream>", "stop posting, and remember the stream's position; needs audit:write").action(
    (text: string, options: Options) => setEnabled(text, false, options),
  );
  command("resume <stream>", "continue from where the stream stopped; also needs audit:write").action(
    (text: string, options: Options) => setEnabled(text, true, options),
  );
  command("delete <stream>", "delete a stream permanently; needs audit:write")
    .option("-y, --yes", "skip the confirmation")
    .action(deleteStream);
}
