import type { JSX } from "preact";
import type { Project } from "../../../gen/strathon/auth/v1/project_pb.js";
import { perText } from "../../keys/limits.js";
import { type Column, Empty, Page, Pager, Table } from "../parts/layout.js";
import { Loaded, useLoad } from "../parts/load.js";
import { SearchBox, useAfterTyping, useSearchText } from "../parts/search.js";
import { Chips, count, Time } from "../parts/values.js";
import { goInPlace, href, keyIn } from "../route.js";
import { useSession } from "../session.js";

const PAGE = 50;

function limitsIn({ limits }: Project): JSX.Element {
  if (limits.length === 0) return <span class="muted">none</span>;
  return <Chips items={limits.map(({ amount, per }) => `${count(amount)} ${perText(per)}`)} most={2} />;
}

const COLUMNS: Column<Project>[] = [
  {
    title: "Name",
    class: "main",
    cell: ({ slug, name }) => (
      <a class="name" href={href(`/projects/${encodeURIComponent(slug)}`)} title={name}>
        <bdi>{name}</bdi>
      </a>
    ),
  },
  { title: "Slug", class: "slug", cell: ({ slug }) => <code class="name">{slug}</code> },
  { title: "Limits", class: "wide scopes", cell: limitsIn },
  { title: "Created", class: "wide", cell: ({ createdAt }) => <Time at={createdAt} /> },
  { title: "Keys", class: "number", cell: ({ resourceCounts }) => count(resourceCounts?.apiKeys ?? 0) },
];

function Search(): JSX.Element {
  const { query } = useSession();
  const [text, setText] = useSearchText();
  const problem = keyIn(text) && "That looks like a key. To learn whose it is, search for it under Keys.";
  useAfterTyping(text, (q) => {
    if (!problem && q !== (query.q ?? "")) goInPlace("/projects", { q });
  });
  return <SearchBox placeholder="Name, slug or id" text={text} onInput={setText} problem={problem} />;
}

export function Projects(): JSX.Element {
  const { home, query } = useSession();
  const { q: search, cursor } = query;
  const load = useLoad(() => home.projects.listProjects({ search, cursor, limit: PAGE }), [search, cursor]);
  const create = (
    <a class="button primary" href={href("/new-project")}>
      Create project
    </a>
  );
  return (
    <Page title="Projects" actions={create}>
      <div class="filters">
        <Search />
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
