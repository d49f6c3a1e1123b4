// Single values. What users wrote goes in <bdi>, so that its direction cannot reorder the text around it.
import { type Timestamp, timestampDate, timestampFromMs } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { isLive, stateOf, when } from "../../client/display-text.js";
import { SPAN_MS } from "../../keys/usage.js";
import { href } from "../route.js";

export function count(value: bigint | number): string {
  return value.toLocaleString("en");
}

export function inDays(days: number): Timestamp {
  return timestampFromMs(Date.now() + days * SPAN_MS.day);
}

export function dayOf(at: Timestamp): string {
  return timestampDate(at).toLocaleString("en", { month: "short", day: "numeric", timeZone: "UTC" });
}

/** Shortens a time in UTC, as JSON holds it, to whole seconds. */
export function utcText(time: string): string {
  return `${time.slice(0, 19).replace("T", " ")} UTC`;
}

export function Time({ at }: { at: Timestamp | undefined }): JSX.Element {
  if (!at) return <span class="muted">never</span>;
  const date = timestampDate(at);
  return (
    <time dateTime={date.toISOString()} title={date.toLocaleString(undefined, { timeZoneName: "short" })}>
      {when(at)}
    </time>
  );
}

export function State({ of, isExhausted }: { of: ApiKey; isExhausted: boolean }): JSX.Element {
  if (isExhausted && isLive(of)) return <span class="state spent">out of quota</span>;
  return <span class={`state ${stateOf(of)}`}>{stateOf(of)}</span>;
}

export function KeyLink({ id, name }: { id: string; name: string }): JSX.Element {
  return (
    <a class="name" href={href(`/keys/${id}`)} title={name}>
      <bdi>{name || "(no name)"}</bdi>
    </a>
  );
}

export function projectPath(slug: string): string {
  return `/projects/${encodeURIComponent(slug)}`;
}

export function ProjectLink({ slug, name }: { slug: string; name: string }): JSX.Element {
  return (
    <a class="name" href={href(projectPath(slug))} title={name}>
      <bdi>{name}</bdi>
    </a>
  );
}

export function Suspended(): JSX.Element {
  return <span class="state suspended">suspended</span>;
}

export function Chips({ items, most = Infinity }: { items: string[]; most?: number }): JSX.Element {
  return (
    <span class="chips">
      {items.slice(0, most).map((item) => (
        <bdi key={item} class="chip">
          {item}
        </bdi>
      ))}
      {items.length > most && <span class="muted">+{items.length - most}</span>}
    </span>
  );
}
