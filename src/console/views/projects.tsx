import type { JSX } from "preact";
import type { Project } from "../../../gen/strathon/auth/v1/project_pb.js";
import { perText } from "../../keys/limits.js";
import { type Column, Page, Table } from "../parts/layout.js";
import { Loaded, useLoad } from "../parts/load.js";
import { Chips, count, Time } from "../parts/values.js";
import { href } from "../route.js";
import { useSession } from "../session.js";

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

export function Projects(): JSX.Element {
  const { home } = useSession();
  const load = useLoad(() => home.projects.listProjects({}), []);
  const create = (
    <a class="button primary" href={href("/new-project")}>
      Create project
    </a>
  );
  return (
    <Page title="Projects" actions={create}>
      <div class="card">
        <Loaded load={load}>{({ projects }) => <Table columns={COLUMNS} rows={projects} />}</Loaded>
      </div>
    </Page>
  );
}
