import type { Command } from "commander";
import { AuditEventSchema, GetAuditEventResponseSchema } from "../../gen/strathon/auth/v1/audit_pb.js";
import { checkInteger } from "../keys/input.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { duration } from "./options.js";
import { type OutputOptions, printList, printOne } from "./output.js";
import { connect, pagesOf, remoteCommand } from "./remote.js";

interface ListOptions extends OutputOptions {
  limit: number;
  filter?: string;
  action?: string;
  since?: number;
}

async function listEvents({ limit, filter, action, since, json }: ListOptions): Promise<void> {
  const { audit } = connect();
  const clauses = [
    filter,
    action !== undefined && `action eq ${JSON.stringify(action)}`,
    since !== undefined && `occurred_at ge "${new Date(Date.now() - since).toISOString()}"`,
  ];
  let left = limit;
  const pages = pagesOf(
    async (cursor) => {
      const request = { filter: clauses.filter(Boolean).join(" and "), limit: Math.min(left, MAX_PAGE), cursor };
      const { events, nextCursor } = await audit.listAuditEvents(request);
      left -= events.length;
      return { events, nextCursor: left > 0 ? nextCursor : undefined };
    },
    ({ events }) => events,
  );
  await printList(AuditEventSchema, pages, ["id", "occurred_at", "action", "resource", "source_ip", "actor"], { json });
}

export function addAuditCommands(program: Command): void {
  const audit = program.command("audit").description("read the project's record of changes; needs audit:read");

  remoteCommand(audit, "list", "list events, newest first")
    .option("--limit <count>", "the most events to list", (text) => checkInteger("--limit", text, 1, 1e9), 100)
    .option("--action <action>", "only this action, such as api_key.revoke")
    .option("--since <duration>", "only this far back, such as 7d", duration("--since"))
    .option("--filter <filter>", `such as 'actor_id eq "<key id>" and occurred_at lt "2027-01-01"'`)
    .action(listEvents);

  remoteCommand(audit, "get <id>", "show one event, with the state before and after").action(
    async (id: string, options: OutputOptions) =>
      printOne(GetAuditEventResponseSchema, await connect().audit.getAuditEvent({ id }), options),
  );
}
