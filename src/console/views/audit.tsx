import type { Timestamp } from "@bufbuild/protobuf/wkt";
import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { SPAN_MS } from "../../keys/usage.js";
import { actionText, Events, NOTICES } from "../parts/events.js";
import { Empty, Page, Pager } from "../parts/layout.js";
import { Loaded, useLive, useLoad } from "../parts/load.js";
import { Time } from "../parts/values.js";
import { go, keyIn, type Query } from "../route.js";
import { useSession } from "../session.js";
import { NewStream } from "./stream-form.js";
import { Streams, useStreams } from "./streams.js";

const ACTIONS = [
  ...["create", "update", "rotate", "revoke", "adjust", "import"].map((verb) => `api_key.${verb}`),
  ...["create", "update", "delete", "adjust", "import"].map((verb) => `project.${verb}`),
  ...["create", "update", "delete"].map((verb) => `audit_stream.${verb}`),
  ...Object.keys(NOTICES),
];
const PERIODS = { 1: "Last 24 hours", 7: "Last 7 days", 30: "Last 30 days" };

function filterOf({ action, resource, actor, days, filter }: Query): string {
  const equal = Object.entries({ action, resource_id: resource, actor_id: actor }).filter(([, value]) => value);
  const clauses = equal.map(([field, value]) => `${field} eq ${JSON.stringify(value)}`);
  if (days) clauses.push(`occurred_at ge "${new Date(Date.now() - Number(days) * SPAN_MS.day).toJSON()}"`);
  if (filter) clauses.push(`(${filter})`);
  return clauses.join(" and ");
}

function Filters(): JSX.Element {
  const { query } = useSession();
  const set =
    (name: string) =>
    ({ currentTarget: input }: { currentTarget: HTMLInputElement | HTMLSelectElement }): void => {
      input.setCustomValidity(
        keyIn(input.value) ? "That is a key. Paste it into the search for keys, to find its id." : "",
      );
      if (input.reportValidity()) go("/audit", { ...query, cursor: undefined, [name]: input.value.trim() });
    };
  const select = (name: string, label: string, all: string, choices: [string, string][]): JSX.Element => (
    <label>
      {label}
      <select value={query[name] ?? ""} onChange={set(name)}>
        {[["", all], ...choices].map(([value, text]) => (
          <option key={value} value={value}>
            {text}
          </option>
        ))}
      </select>
    </label>
  );
  const input = (name: string, label: string, placeholder: string): JSX.Element => (
    <TextFilter name={name} label={label} placeholder={placeholder} onChange={set(name)} />
  );
  return (
    <div class="filters labelled">
      {select(
        "action",
        "Action",
        "Any",
        ACTIONS.map((action) => [action, actionText(action)]),
      )}
      {select("days", "Period", "All time", Object.entries(PERIODS))}
      {input("resource", "Key, project or stream", "its id")}
      {input("actor", "Actor", "its id")}
      {input("filter", "Filter", 'source_ip sw "10."')}
    </div>
  );
}

interface TextFilterProps {
  name: string;
  label: string;
  placeholder: string;
  onChange(event: { currentTarget: HTMLInputElement }): void;
}

/** Follows the address, and changes it only on Enter or on leaving. */
function TextFilter({ name, label, ...rest }: TextFilterProps): JSX.Element {
  const value = useSession().query[name] ?? "";
  const [typed, setTyped] = useState(value);
  useEffect(() => setTyped(value), [value]);
  return (
    <label class={name}>
      {label}
      <input
        {...rest}
        autocomplete="off"
        spellcheck={false}
        value={typed}
        onInput={(event) => setTyped(event.currentTarget.value)}
      />
    </label>
  );
}

function Sealed({ at }: { at: Timestamp | undefined }): JSX.Element {
  if (!at) return <p class="subtitle muted">No event has been sealed yet.</p>;
  return (
    <p class="subtitle muted">
      <span>
        The log was last sealed <Time at={at} />.
      </span>
    </p>
  );
}

export function Audit(): JSX.Element {
  const { api, may, query } = useSession();
  // It is left out if it cannot be read, as from a replica of 0.2.0.
  const sealing = useLive(() => api.audit.getAuditAnchorStatus({}), []);
  const streams = useStreams();
  const load = useLoad(
    () => api.audit.listAuditEvents({ filter: filterOf(query), cursor: query.cursor, limit: 50 }),
    [JSON.stringify(query)],
  );
  function reload(): void {
    for (const each of [sealing, streams, load]) each.reload();
  }
  return (
    <Page title="Audit" actions={streams.value && may("audit:write") && <NewStream onChange={reload} />}>
      {sealing.value && <Sealed at={sealing.value.latestAt} />}
      <Streams load={{ ...streams, reload }} />
      <Filters />
      <div class="card">
        <Loaded load={load}>
          {({ events, nextCursor }) => (
            <>
              {events.length > 0 ? <Events events={events} /> : <Empty>No change matches.</Empty>}
              <Pager path="/audit" next={nextCursor} />
            </>
          )}
        </Loaded>
      </div>
    </Page>
  );
}
