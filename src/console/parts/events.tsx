import type { JsonValue } from "@bufbuild/protobuf";
import type { JSX } from "preact";
import type { AuditEvent } from "../../../gen/strathon/auth/v1/audit_pb.js";
import { describeLimit, type Limit } from "../../keys/limits.js";
import { href } from "../route.js";
import { useSession } from "../session.js";
import { type Column, Facts, Table } from "./layout.js";
import { Time } from "./values.js";

/** Each side is a list of lines. */
type Change = [field: string, before: string[], after: string[]];

const DONE: Record<string, string> = {
  create: "created",
  update: "changed",
  rotate: "rotated",
  revoke: "revoked",
  delete: "deleted",
  import: "imported",
};

function linesIn(Mark: "del" | "ins", lines: string[]): JSX.Element[] {
  return lines.map((line, index) => (
    <div key={index}>
      <Mark>
        <bdi>{line}</bdi>
      </Mark>
    </div>
  ));
}

const COLUMNS: Column<Change>[] = [
  { title: "Field", cell: ([field]) => field },
  { title: "Before", cell: ([, before]) => linesIn("del", before) },
  { title: "After", cell: ([, , after]) => linesIn("ins", after) },
];

/** "Key revoked", for `api_key.revoke`. */
export function actionText(action: string): string {
  const [resource, verb = ""] = action.split(".");
  return `${resource === "project" ? "Project" : "Key"} ${DONE[verb] ?? verb}`;
}

function linesOf(field: string, value: JsonValue = null): string[] {
  if (value === null) return [];
  if (field === "limits") return (value as unknown as Limit[]).map(describeLimit);
  if (Array.isArray(value)) return value.map(String);
  return typeof value === "object" ? Object.entries(value).map((pair) => pair.join(": ")) : [String(value)];
}

function changesOf({ beforeState = {}, afterState = {} }: AuditEvent): Change[] {
  return Object.keys({ ...beforeState, ...afterState })
    .sort()
    .map((field): Change => [field, linesOf(field, beforeState[field]), linesOf(field, afterState[field])])
    .filter(([, before, after]) => JSON.stringify(before) !== JSON.stringify(after));
}

function Entry({ event }: { event: AuditEvent }): JSX.Element {
  const { may } = useSession();
  const { actor, resource } = event;
  const changes = changesOf(event);
  const isKey = resource?.type === "api_key" && may("api_keys:read");
  const facts = {
    [resource?.type === "project" ? "Project" : "Key"]: isKey ? (
      <a href={href(`/keys/${resource.id}`)}>{resource.id}</a>
    ) : (
      resource?.id
    ),
    Actor: <a href={href("/audit", { actor: actor?.id })}>{actor?.id}</a>,
    From: event.sourceIp,
    Program: event.userAgent && <bdi>{event.userAgent}</bdi>,
    Request: event.requestId,
  };
  return (
    <details>
      <summary>
        <strong>{actionText(event.action)}</strong>
        <bdi class="name">{linesOf("name", event.afterState?.name)}</bdi>
        <span class="name muted">
          by <bdi>{actor?.display}</bdi>
        </span>
        <Time at={event.occurredAt} />
      </summary>
      {changes.length > 0 ? <Table columns={COLUMNS} rows={changes} /> : <p class="muted">Nothing was different.</p>}
      <Facts facts={facts} />
    </details>
  );
}

export function Events({ events }: { events: AuditEvent[] }): JSX.Element {
  return (
    <div class="events">
      {events.map((event) => (
        <Entry key={event.id} event={event} />
      ))}
    </div>
  );
}
