import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Project } from "../../../gen/strathon/auth/v1/project_pb.js";
import { unless } from "../../client/services.js";
import { DEFAULT_PROJECT_ID } from "../../keys/project.js";
import { Confirmed } from "../parts/dialog.js";
import { Field, Form, wordsIn } from "../parts/form.js";
import { Card, Page } from "../parts/layout.js";
import { type Amounts, amountsOf, LimitFields, limitsOf, Meters } from "../parts/limits.js";
import { Loaded, useLive } from "../parts/load.js";
import { count, Time } from "../parts/values.js";
import { go, goInPlace, href, useUnlessLeft } from "../route.js";
import { useSession } from "../session.js";

export function NewProject(): JSX.Element {
  const { home, showSecret } = useSession();
  const leave = useUnlessLeft(goInPlace);
  const [name, setName] = useState("");
  const [slug, setSlug] = useState("");
  const [scopes, setScopes] = useState("");
  const [amounts, setAmounts] = useState<Amounts>({});
  async function create(): Promise<void> {
    const request = { name, slug, apiKeyScopes: wordsIn(scopes), limits: limitsOf(amounts) };
    showSecret((await home.projects.createProject(request)).apiKey);
    leave(`/projects/${slug}`);
  }
  const cancel = (
    <a class="button" href={href("/projects")}>
      Cancel
    </a>
  );
  return (
    <Page title="Create a project">
      <div class="card form">
        <Form submit="Create project" onSubmit={create} cancel={cancel}>
          <Field name="name" label="Name" value={name} onInput={setName} />
          <Field name="slug" label="Slug" hint="Such as acme-prod. It never changes." value={slug} onInput={setSlug} />
          <Field
            name="scopes"
            label="Scopes of its first key"
            hint="Leave it empty for the defaults."
            value={scopes}
            onInput={setScopes}
          />
          <LimitFields amounts={amounts} onInput={setAmounts} />
        </Form>
      </div>
    </Page>
  );
}

function Settings({ of: project, onChange }: { of: Project; onChange(): void }): JSX.Element {
  const { home } = useSession();
  const [edits, setEdits] = useState<{ name?: string; limits?: Amounts }>({});
  const [isSaved, setSaved] = useState(false);
  const { name = project.name, limits = amountsOf(project.limits) } = edits;
  function edit(change: typeof edits): void {
    setEdits({ ...edits, ...change });
    setSaved(false);
  }
  async function save(): Promise<void> {
    const paths = Object.keys(edits);
    const request = { slug: project.slug, name, limits: limitsOf(limits), updateMask: { paths } };
    if (paths.length > 0) await home.projects.updateProject(request);
    setEdits({});
    setSaved(true);
    onChange();
  }
  const status = (
    <span class="muted" role="status">
      {isSaved && "Saved."}
    </span>
  );
  return (
    <Form submit="Save" onSubmit={save} cancel={status}>
      <Field name="name" label="Name" value={name} onInput={(text) => edit({ name: text })} />
      <LimitFields amounts={limits} onInput={(amounts) => edit({ limits: amounts })} />
    </Form>
  );
}

function Actions({ of: { id, slug, name, resourceCounts } }: { of: Project }): JSX.Element {
  const { caller, home, may } = useSession();
  const leave = useUnlessLeft(go);
  const isOwn = id === caller.projectId;
  async function remove(): Promise<void> {
    await home.projects.deleteProject({ slug }).catch(unless(Code.NotFound));
    leave("/projects", { project: undefined });
  }
  return (
    <>
      {may("api_keys:read") && (isOwn || may("projects:admin")) && (
        <a class="button" href={href("/keys", { project: isOwn ? undefined : slug })}>
          See its keys
        </a>
      )}
      {id !== DEFAULT_PROJECT_ID && (
        <Confirmed verb="Delete" title="Delete this project?" isDangerous act={remove}>
          <p>
            <strong>
              <bdi>{name}</bdi>
            </strong>
            , with {keysText(resourceCounts?.apiKeys)}.
          </p>
          <p>All its keys stop working at once, and its slug stays taken. This cannot be undone.</p>
        </Confirmed>
      )}
    </>
  );
}

function keysText(keys = 0): string {
  return `${count(keys)} ${keys === 1 ? "key" : "keys"}`;
}

export function ProjectPage({ id: encodedSlug }: { id: string }): JSX.Element {
  const { home } = useSession();
  const load = useLive(async () => home.projects.getProject({ slug: decodeURIComponent(encodedSlug) }), []);
  const project = load.value?.project;
  return (
    <Page title={project?.name || "Project"} actions={project && <Actions of={project} />}>
      <Loaded load={load}>
        {({ limitsUsed }) =>
          project && (
            <>
              <p class="subtitle">
                <code>{project.slug}</code>
                <span class="muted">
                  {keysText(project.resourceCounts?.apiKeys)}, created <Time at={project.createdAt} />
                </span>
              </p>
              <div class="columns">
                <Card title="Settings">
                  <Settings of={project} onChange={load.reload} />
                </Card>
                <Card title="Limits that its keys share">
                  <Meters uses={limitsUsed} />
                </Card>
              </div>
            </>
          )
        }
      </Loaded>
    </Page>
  );
}
