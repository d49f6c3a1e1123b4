import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { ApiKey } from "../../../gen/strathon/auth/v1/api_key_pb.js";
import { lastUseOf } from "../../client/display-text.js";
import { ignoreCodes, inProject } from "../../client/services.js";
import { hasCode, messageOf } from "../api.js";
import { type Column, Empty, Page, Pager, Table } from "../parts/layout.js";
import { Loaded, useLoad } from "../parts/load.js";
import { isExhausted, useExhaustedKeys } from "../parts/quota.js";
import { SearchBox, TYPING_MS, useSearchText } from "../parts/search.js";
import { Chips, KeyLink, State, Time } from "../parts/values.js";
import { go, goInPlace, href, keyIn } from "../route.js";
import { useSession } from "../session.js";
import { filterCalled, KEY_FILTERS } from "./key-filters.js";
import { useOwnPlan } from "./own-plan.js";

const PAGE = 50;

const columnsFor = (isKeySpent: (key: ApiKey) => boolean): Column<ApiKey>[] => [
  {
    title: "Name",
    class: "main",
    cell: (key) => (
      <>
        <KeyLink id={key.id} name={key.name} />
        <div class="narrow muted">{lastUseOf(key)}</div>
      </>
    ),
  },
  { title: "Prefix", class: "wide", cell: ({ keyPrefix }) => <code>{keyPrefix}</code> },
  { title: "State", cell: (key) => <State of={key} isExhausted={isKeySpent(key)} /> },
  { title: "Scopes", class: "wide scopes", cell: ({ scopes }) => <Chips items={scopes} most={2} /> },
  { title: "Last used", class: "wide", cell: ({ lastUsedAt }) => <Time at={lastUsedAt} /> },
  { title: "Expires", class: "wide", cell: ({ expiresAt }) => <Time at={expiresAt} /> },
];

function KeyTable({ keys }: { keys: ApiKey[] }): JSX.Element {
  const isPlanSpent = isExhausted(useOwnPlan().value?.limitsUsed);
  const spent = useExhaustedKeys(keys);
  return <Table columns={columnsFor(({ id }) => isPlanSpent || spent.includes(id))} rows={keys} />;
}

/** Text goes into the address, and from there to the list. A key goes only to IdentifyKey. */
function Search(): JSX.Element {
  const { caller, home, query } = useSession();
  const [text, setText] = useSearchText();
  const [problem, setProblem] = useState("");
  useEffect(() => {
    let isCurrent = true;
    const key = keyIn(text);
    async function search(): Promise<void> {
      if (key) {
        const { apiKey } = await home.keys.identifyKey({ key });
        if (!apiKey) return;
        // A deleted project cannot be entered, so its keys have no page.
        const hasPage = await home.keys
          .getKey({ id: apiKey.id }, inProject(apiKey.projectId))
          .catch(ignoreCodes(Code.NotFound));
        if (!hasPage) throw new Error(`That is ${apiKey.keyPrefix}, of a project that is deleted. It no longer works.`);
        const project = apiKey.projectId === caller.projectId ? undefined : apiKey.projectId;
        if (isCurrent) go(`/keys/${apiKey.id}`, { project });
      } else if (text.trim() !== (query.q ?? "")) {
        goInPlace("/keys", { q: text.trim(), show: query.show });
      }
    }
    const explain = (error: unknown): void => {
      if (isCurrent)
        setProblem(
          hasCode(error, Code.NotFound) ? "That key belongs to no project that you can see." : messageOf(error),
        );
    };
    const timer = setTimeout(() => search().catch(explain), TYPING_MS);
    setProblem("");
    return () => {
      isCurrent = false;
      clearTimeout(timer);
    };
  }, [text, query.show]);

  return <SearchBox placeholder="Name, prefix, or a whole key" text={text} onInput={setText} problem={problem} />;
}

export function Keys(): JSX.Element {
  const { api, query, may } = useSession();
  const { q: search, show, cursor } = query;
  const load = useLoad(
    () => api.keys.listKeys({ ...filterCalled(show)?.request(), search, cursor, limit: PAGE }),
    [search, show, cursor],
  );
  const create = (
    <a class="button primary" href={href("/new-key")}>
      Create key
    </a>
  );
  return (
    <Page title="Keys" actions={may("api_keys:write") && create}>
      <div class="filters">
        <Search />
        <select
          aria-label="Show"
          value={show ?? ""}
          onChange={(event) => go("/keys", { q: search, show: event.currentTarget.value })}
        >
          <option value="">All but revoked keys</option>
          {Object.entries(KEY_FILTERS).map(([id, { label }]) => (
            <option key={id} value={id}>
              {label}
            </option>
          ))}
        </select>
      </div>
      <div class="card">
        <Loaded load={load}>
          {({ apiKeys, nextCursor }) => (
            <>
              {apiKeys.length > 0 ? (
                <KeyTable keys={apiKeys} />
              ) : (
                <Empty>{search || show ? "No key matches." : "This project has no keys."}</Empty>
              )}
              <Pager path="/keys" next={nextCursor} />
            </>
          )}
        </Loaded>
      </div>
    </Page>
  );
}
