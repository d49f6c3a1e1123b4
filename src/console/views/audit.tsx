import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { SPAN_MS } from "../../keys/usage.js";
import { actionText, Events } from "../parts/events.js";
import { Empty, Page, Pager } from "../parts/layout.js";
import { Loaded, useLoad } from "../parts/load.js";
import { go, keyIn, type Query } from "../route.js";
import { useSession } from "../session.js";

const ACTIONS = [
  ...["create", "update", "rotate", "revoke", "adjust", "import"].map((verb) => `api_key.${verb}`),
  ...["create", "update", "delete", "adjust", "import"].map((verb) => `project.${verb}`),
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
      {input("resource", "Key or project", "its id")}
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

export function Audit(): JSX.Element {
  const { api, query } = useSession();
  const load = useLoad(
    () => api.audit.listAuditEvents({ filter: filterOf(query), cursor: query.cursor, limit: 50 }),
    [JSON.stringify(query)],
  );
  return (
    <Page title="Audit">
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
