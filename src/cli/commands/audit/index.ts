import type { Command } from "commander";
import {
  type AuditEvent,
  AuditEventSchema,
  GetAuditEventResponseSchema,
} from "../../../../gen/strathon/auth/v1/audit_pb.js";
import { when } from "../../../client/display-text.js";
import { checkInteger } from "../../../keys/input.js";
import { parseFilter } from "../../../rpc/audit-filter.js";
import { MAX_PAGE } from "../../../rpc/paging.js";
import { assertSupports } from "../../old-replica.js";
import { resolveEventId } from "../../options/resolve-id.js";
import { duration } from "../../options/values.js";
import { fieldColumn, type OutputOptions, printList, printOne, type Views } from "../../output/print.js";
import { connect, type ProjectOptions, paginate, projectCommand } from "../../remote.js";
import { addEvidenceCommands } from "./evidence.js";
import { addStreamCommands } from "./streams.js";

const VIEWS: Views<AuditEvent> = {
  piped: ["id", "occurred_at", "action", "resource", "source_ip", "actor"].map((name) =>
    fieldColumn(AuditEventSchema, name),
  ),
  terminal: [
    { title: "RESOURCE", text: (event) => String(event.afterState?.name ?? event.resource?.id), kind: "free text" },
    { title: "ACTION", text: (event) => event.action },
    { title: "WHEN", text: (event) => when(event.occurredAt) },
    { title: "BY", text: (event) => event.actor?.display ?? "", kind: "free text" },
    { title: "EVENT", text: (event) => event.id.slice(0, 8) },
    { title: "FROM", text: (event) => event.sourceIp ?? "-" },
  ],
};

interface ListOptions extends OutputOptions, ProjectOptions {
  limit: number;
  filter?: string;
  action?: string;
  since?: number;
  stray?: boolean;
}

async function listEvents({ limit, filter, action, since, stray, json, project }: ListOptions): Promise<void> {
  const { audit } = connect({ project });
  const clauses = [
    // `or` binds more loosely than the `and` that follows. Version 0.1.0 knows neither it nor parentheses.
    parseFilter(filter ?? "")?.operator === "or" ? `(${filter})` : filter?.trim(),
    action !== undefined && `action eq ${JSON.stringify(action)}`,
    since !== undefined && `occurred_at ge "${new Date(Date.now() - since).toISOString()}"`,
  ];
  const onHeader = stray ? assertSupports("--stray") : undefined;
  let left = limit;
  const pages = paginate(
    async (cursor) => {
      const request = { filter: clauses.filter(Boolean).join(" and "), limit: Math.min(left, MAX_PAGE), cursor };
      const { events, nextCursor } = await audit.listAuditEvents({ ...request, stray }, { onHeader });
      left -= events.length;
      return { events, nextCursor: left > 0 ? nextCursor : undefined };
    },
    ({ events }) => events,
  );
  await printList(AuditEventSchema, pages, VIEWS, { json });
}

export function addAuditCommands(program: Command): void {
  const audit = program
    .command("audit")
    .description("read and verify the audit log, the project's record of changes; needs audit:read");

  projectCommand(audit, "list", "list events, newest first")
    .option(
      "--limit <count>",
      "the maximum number of events to list",
      (text) => checkInteger("--limit", text, 1, 1e9),
      100,
    )
    .option("--action <action>", "only this action, such as api_key.revoke")
    .option("--since <duration>", "only events from within this time, such as 7d", duration("--since"))
    .option(
      "--filter <filter>",
      `only events that match, such as 'actor_id eq "<key id>" and occurred_at lt "2027-01-01"'`,
    )
    .option("--stray", "only events that were put into the database outside the sealed log")
    .action(listEvents);

  projectCommand(audit, "get <id>", "show one event, with the state before and after").action(
    async (text: string, options: OutputOptions & ProjectOptions) => {
      const client = connect(options);
      const id = await resolveEventId(client, text);
      await printOne(GetAuditEventResponseSchema, await client.audit.getAuditEvent({ id }), options);
    },
  );

  addEvidenceCommands(audit);
  addStreamCommands(audit);
}
