import type { JsonValue } from "@bufbuild/protobuf";
import type { JSX } from "preact";
import type { AuditEvent } from "../../../gen/strathon/auth/v1/audit_pb.js";
import { describeLimit, type Limit } from "../../keys/limits.js";
import { href } from "../route.js";
import { useSession } from "../session.js";
import { type Column, Facts, Table } from "./layout.js";
import { Time } from "./values.js";

type Change = [field: string, before: string, after: string];

const DONE: Record<string, string> = {
  create: "created",
  update: "changed",
  rotate: "rotated",
  revoke: "revoked",
  delete: "deleted",
  import: "imported",
};

const COLUMNS: Column<Change>[] = [
  { title: "Field", cell: ([field]) => field },
  {
    title: "Before",
    cell: ([, before]) =>
      before && (
        <del>
          <bdi>{before}</bdi>
        </del>
      ),
  },
  {
    title: "After",
    cell: ([, , after]) =>
      after && (
        <ins>
          <bdi>{after}</bdi>
        </ins>
      ),
  },
];

/** "Key revoked", for `api_key.revoke`. */
export function actionText(action: string): string {
  const [resource, verb = ""] = action.split(".");
  return `${resource === "project" ? "Project" : "Key"} ${DONE[verb] ?? verb}`;
}

function textOf(value: JsonValue | undefined): string {
  if (Array.isArray(value)) return value.map(textOf).join(", ");
  if (typeof value !== "object" || value === null) return String(value ?? "");
  return Object.entries(value)
    .map(([name, each]) => `${name}: ${textOf(each)}`)
    .join(", ");
}

function changesOf({ beforeState = {}, afterState = {} }: AuditEvent): Change[] {
  const fields = Object.keys({ ...beforeState, ...afterState }).sort();
  const text = (field: string, value: JsonValue | undefined): string =>
    field === "limits" && value ? (value as unknown as Limit[]).map(describeLimit).join(", ") : textOf(value);
  return fields
    .filter((field) => JSON.stringify(beforeState[field]) !== JSON.stringify(afterState[field]))
    .map((field): Change => [field, text(field, beforeState[field]), text(field, afterState[field])])
    .filter(([, before, after]) => before || after);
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
        <bdi class="name">{textOf(event.afterState?.name)}</bdi>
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
