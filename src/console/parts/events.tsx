import type { JsonObject, JsonValue } from "@bufbuild/protobuf";
import type { JSX } from "preact";
import type { AuditEvent } from "../../../gen/strathon/auth/v1/audit_pb.js";
import { perText } from "../../keys/limits.js";
import { href } from "../route.js";
import { useSession } from "../session.js";
import { Changes, linesOf } from "./changes.js";
import { Facts } from "./layout.js";
import { count, Time, utcText } from "./values.js";

const DONE: Record<string, string> = {
  create: "created",
  update: "changed",
  rotate: "rotated",
  revoke: "revoked",
  delete: "deleted",
  import: "imported",
  adjust: "adjusted",
};

const NOUNS: Record<string, string> = { api_key: "Key", project: "Project", audit_stream: "Stream" };

/** The events that the service writes by itself. They change nothing. */
export const NOTICES: Record<string, string> = {
  "limit.near": "Limit nearly used up",
  "limit.reached": "Limit used up",
  "api_key.expiring": "Key expires soon",
};

/** "Key revoked", for `api_key.revoke`. */
export function actionText(action: string): string {
  const [resource = "", verb = ""] = action.split(".");
  return NOTICES[action] ?? (NOUNS[resource] ? `${NOUNS[resource]} ${DONE[verb] ?? verb}` : action);
}

/** "Top-up of 500 to the limit per month", from the two states of an adjustment. */
function adjustmentText(before: JsonObject, after: JsonObject): string {
  const limit = `the limit ${perText(String(after.per))}`;
  const added = Number(after.amount) - Number(before.amount);
  const charged = Number(after.used) - Number(before.used);
  if (added > 0) return `Top-up of ${count(added)} to ${limit}`;
  if (added < 0) return `Cut of ${count(-added)} from ${limit}`;
  if (charged > 0) return `Late charge of ${count(charged)} to ${limit}`;
  return charged < 0 ? `Refund of ${count(-charged)} to ${limit}` : `No change to ${limit}`;
}

/** An adjustment changes one number, which means little without the other. */
function limitUseState({ amount, per, used }: JsonObject): { used: string } {
  return { used: `${count(Number(used))} of ${count(Number(amount))} ${perText(String(per))}` };
}

function summaryOf({ action, resource, beforeState: before = {}, afterState: after = {} }: AuditEvent): string {
  if (action.endsWith(".adjust")) return adjustmentText(before, after);
  if (action.startsWith("limit."))
    return `The ${resource?.type === "project" ? "project" : "key"} has used ${limitUseState(after).used}`;
  return linesOf("name", after.name ?? before.name).join();
}

function Resource({ type, id }: { type: string; id: string }): JSX.Element {
  const { may } = useSession();
  if (type === "api_key" && may("api_keys:read")) return <a href={href(`/keys/${id}`)}>{id}</a>;
  if (type === "project" && may("projects:manage")) return <a href={href("/projects", { q: id })}>{id}</a>;
  return <span>{id}</span>;
}

function timeText(time: JsonValue | undefined): string | undefined {
  return typeof time === "string" ? utcText(time) : undefined;
}

function Entry({ event }: { event: AuditEvent }): JSX.Element {
  const { actor, resource, beforeState: before = {}, afterState: after = {} } = event;
  const isAdjustment = event.action.endsWith(".adjust");
  const isNotice = event.action in NOTICES;
  const facts = {
    [NOUNS[resource?.type ?? ""] ?? "Resource"]: resource && <Resource type={resource.type} id={resource.id} />,
    "Window ends": timeText(after.resets_at ?? after.window_end),
    Expires: isNotice ? timeText(after.expires_at) : undefined,
    Actor: <a href={href("/audit", { actor: actor?.id })}>{actor?.id}</a>,
    From: event.sourceIp,
    Program: event.userAgent && <bdi>{event.userAgent}</bdi>,
    Request: event.requestId,
  };
  return (
    <details>
      <summary>
        <strong>{actionText(event.action)}</strong>
        <bdi class="name">{summaryOf(event)}</bdi>
        <span class="name muted">
          by <bdi>{actor?.display}</bdi>
        </span>
        <Time at={event.occurredAt} />
        <span class="number">{event.sequenceNo !== undefined && `#${event.sequenceNo}`}</span>
      </summary>
      {isAdjustment ? (
        <Changes before={limitUseState(before)} after={limitUseState(after)} />
      ) : (
        !isNotice && <Changes before={before} after={after} />
      )}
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
