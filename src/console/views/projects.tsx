import type { JSX } from "preact";
import { useRef } from "preact/hooks";
import type { Project } from "../../../gen/strathon/auth/v1/project_pb.js";
import { percentOf } from "../../client/display-text.js";
import { perText } from "../../keys/limits.js";
import { type Column, Empty, Page, Pager, Table } from "../parts/layout.js";
import { Loaded, useLoad } from "../parts/load.js";
import { fullestOf, Meter } from "../parts/meters.js";
import { SearchBox, useAfterTyping, useSearchText } from "../parts/search.js";
import { Chips, count, ProjectLink, Suspended, Time } from "../parts/values.js";
import { go, goInPlace, href, keyIn } from "../route.js";
import { useSession } from "../session.js";

const PAGE = 50;

function planOf({ limits, limitsUsed }: Project): JSX.Element {
  if (limits.length === 0) return <span class="muted">no limits</span>;
  const use = fullestOf(limitsUsed);
  // A replica of 0.2.0 gives the limits, but not what is used of them.
  if (!use) return <Chips items={limits.map(({ amount, per }) => `${count(amount)} ${perText(per)}`)} most={1} />;
  const limit = `of ${count(use.amount)} ${perText(use.per)}`;
  return (
    <div class="plan" title={`${count(use.used)} ${limit}`}>
      <Meter of={use} />
      <span class="number">{count(percentOf(use))}%</span>
      <span class="muted wide">{limit}</span>
    </div>
  );
}

const COLUMNS: Column<Project>[] = [
  {
    title: "Name",
    class: "main",
    cell: ({ slug, name, suspended }) => (
      <>
        <div class="badged">
          <ProjectLink slug={slug} name={name} />
          {suspended && <Suspended />}
        </div>
        <code class="name narrow muted">{slug}</code>
      </>
    ),
  },
  { title: "Slug", class: "wide slug", cell: ({ slug }) => <code class="name">{slug}</code> },
  { title: "Plan used", class: "scopes", cell: planOf },
  { title: "Created", class: "wide", cell: ({ createdAt }) => <Time at={createdAt} /> },
  { title: "Keys", class: "wide number", cell: ({ resourceCounts }) => count(resourceCounts?.apiKeys ?? 0) },
];

function Search(): JSX.Element {
  const { query } = useSession();
  const [text, setText] = useSearchText();
  const problem = keyIn(text) && "That looks like a key. To learn whose it is, search for it under Keys.";
  // The filter may change while a search waits for the typing to stop.
  const latest = useRef(query);
  latest.current = query;
  useAfterTyping(text, (q) => {
    if (!problem && q !== (latest.current.q ?? "")) goInPlace("/projects", { q, show: latest.current.show });
  });
  return <SearchBox placeholder="Name, slug or id" text={text} onInput={setText} problem={problem} />;
}

export function Projects(): JSX.Element {
  const { home, query } = useSession();
  const { q: search, show, cursor } = query;
  const nearLimit = show === "limit";
  const load = useLoad(
    () => home.projects.listProjects({ search, nearLimit, cursor, limit: PAGE }),
    [search, nearLimit, cursor],
  );
  const create = (
    <a class="button primary" href={href("/new-project")}>
      Create project
    </a>
  );
  return (
    <Page title="Projects" actions={create}>
      <div class="filters">
        <Search />
        <select
          aria-label="Show"
          value={nearLimit ? "limit" : ""}
          onChange={(event) => go("/projects", { q: search, show: event.currentTarget.value })}
        >
          <option value="">All projects</option>
          <option value="limit">Near a limit</option>
        </select>
      </div>
      <div class="card">
        <Loaded load={load}>
          {({ projects, nextCursor }) => (
            <>
              {projects.length > 0 ? <Table columns={COLUMNS} rows={projects} /> : <Empty>No project matches.</Empty>}
              <Pager path="/projects" next={nextCursor} />
            </>
          )}
        </Loaded>
      </div>
    </Page>
  );
}
