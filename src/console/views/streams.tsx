// The project's audit streams, and what can be done to each.
import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import type { AuditStream } from "../../../gen/strathon/auth/v1/audit_pb.js";
import { ignoreCodes } from "../../client/services.js";
import { Confirmed } from "../parts/dialog.js";
import { Card } from "../parts/layout.js";
import { type Load, Loaded, useLive } from "../parts/load.js";
import { count, Time } from "../parts/values.js";
import { useSession } from "../session.js";
import { CATEGORIES } from "./stream-form.js";

/** The service stops counting here. */
const MOST_COUNTED = 10_000n;

/** A replica of 0.2.0 gives nothing. */
export function useStreams(): Load<AuditStream[] | undefined> {
  const { audit } = useSession().api;
  return useLive(async () => (await audit.listAuditStreams({}).catch(ignoreCodes(Code.Unimplemented)))?.data, []);
}

function stateOf({ enabled, lastError, eventsBehind }: AuditStream): string {
  if (!enabled) return "paused";
  if (lastError !== undefined) return "failing";
  return eventsBehind > 0n ? "behind" : "delivering";
}

function backlogText(events: bigint): string {
  if (events === 0n) return "No event is waiting.";
  if (events === 1n) return "1 event is waiting.";
  return `${count(events)}${events >= MOST_COUNTED ? " or more" : ""} events are waiting.`;
}

function contentText({ categories, allProjects }: AuditStream): string {
  const kinds = categories.map((category) => CATEGORIES[category]?.toLowerCase() ?? category);
  const events = kinds.length > 0 ? `events about ${new Intl.ListFormat("en").format(kinds)}` : "all events";
  return `It posts ${events}${allProjects ? ", from every project" : ""}.`;
}

interface Props {
  of: AuditStream;
  onChange(): void;
}

function StreamActions({ of: { id, name, enabled }, onChange }: Props): JSX.Element {
  const { audit } = useSession().api;
  const toggle = (): Promise<void> =>
    audit.updateAuditStream({ id, enabled: !enabled, updateMask: { paths: ["enabled"] } }).then(onChange);
  // Not found means that an earlier try, or someone else, has done it.
  const remove = (): Promise<void> => audit.deleteAuditStream({ id }).catch(ignoreCodes(Code.NotFound)).then(onChange);
  const verb = enabled ? "Pause" : "Resume";
  const which = (
    <p>
      <strong>
        <bdi>{name}</bdi>
      </strong>
    </p>
  );
  return (
    <div class="actions">
      {/* If someone else makes this change first, the dialog closes instead of offering the opposite action. */}
      <Confirmed key={verb} verb={verb} title={`${verb} this stream?`} act={toggle}>
        {which}
        <p>{enabled ? "It keeps its place in the log, so no event is lost." : "It goes on from where it stopped."}</p>
      </Confirmed>
      <Confirmed verb="Delete" title="Delete this stream?" isDangerous act={remove}>
        {which}
        <p>Events that are waiting will not be delivered. This cannot be undone.</p>
      </Confirmed>
    </div>
  );
}

function Stream({ of: stream, onChange }: Props): JSX.Element {
  const { may } = useSession();
  const { name, url, pausedAt, pauseReason, lastError, lastErrorAt, lastDeliveredAt } = stream;
  const state = stateOf(stream);
  return (
    <li>
      <div>
        <h3 class="badged">
          <bdi class="name" title={name}>
            {name}
          </bdi>
          <span class={`state ${state}`}>{state}</span>
        </h3>
        <code>
          <bdi>{url}</bdi>
        </code>
        <p class="note">
          {contentText(stream)} {backlogText(stream.eventsBehind)}{" "}
          {lastDeliveredAt && (
            <>
              The last delivery was <Time at={lastDeliveredAt} />.
            </>
          )}
        </p>
        {pausedAt && (
          <p class="note">
            Paused <Time at={pausedAt} />
            {pauseReason && ": "}
            <bdi>{pauseReason}</bdi>
          </p>
        )}
        {lastError !== undefined && (
          <p class="note wrong">
            Failed <Time at={lastErrorAt} />: <bdi>{lastError}</bdi>
          </p>
        )}
      </div>
      {may("audit:write") && (!stream.allProjects || may("projects:admin")) && (
        <StreamActions of={stream} onChange={onChange} />
      )}
    </li>
  );
}

export function Streams({ load }: { load: Load<AuditStream[] | undefined> }): JSX.Element | null {
  if (!load.value?.length && load.error === undefined) return null;
  return (
    <Card title="Streams">
      <Loaded load={load}>
        {(streams) => (
          <ul class="streams">
            {streams?.map((stream) => (
              <Stream key={stream.id} of={stream} onChange={load.reload} />
            ))}
          </ul>
        )}
      </Loaded>
    </Card>
  );
}
