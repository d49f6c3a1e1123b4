import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import type { GetProjectResponse, Project } from "../../../gen/strathon/auth/v1/project_pb.js";
import { ignoreCodes, inProject } from "../../client/services.js";
import { DEFAULT_PROJECT_ID } from "../../keys/project.js";
import { Adjustments } from "../parts/adjust.js";
import { Confirmed } from "../parts/dialog.js";
import { Card, Page } from "../parts/layout.js";
import { Loaded, useLive } from "../parts/load.js";
import { Meters } from "../parts/meters.js";
import { PeriodsCard } from "../parts/periods.js";
import { UsageCard } from "../parts/usage.js";
import { count, projectPath, Suspended, Time } from "../parts/values.js";
import { go, href, useUnlessLeft } from "../route.js";
import { type Session, useSession } from "../session.js";
import { ProjectSettings } from "./project-form.js";

interface Props {
  of: Project;
  onChange(): void;
}

function keysText({ resourceCounts }: Project): string {
  const keys = resourceCounts?.apiKeys ?? 0;
  return `${count(keys)} ${keys === 1 ? "key" : "keys"}`;
}

/** Whether the caller may read the project's keys, usage and periods. */
function mayLookInside({ caller, may }: Session, { id }: Project): boolean {
  return may("api_keys:read") && (id === caller.projectId || may("projects:admin"));
}

function Which({ of: project }: { of: Project }): JSX.Element {
  return (
    <p>
      <strong>
        <bdi>{project.name}</bdi>
      </strong>
      , with {keysText(project)}.
    </p>
  );
}

function Actions({ of: project, onChange }: Props): JSX.Element {
  const session = useSession();
  const { projects } = session.home;
  const { id, slug, suspended } = project;
  const leave = useUnlessLeft(go);
  async function remove(): Promise<void> {
    await projects.deleteProject({ slug }).catch(ignoreCodes(Code.NotFound));
    leave("/projects", { project: undefined });
  }
  // The mask makes a replica of 0.2.0 refuse the call. Without it, that replica would ignore the field.
  const toggle = (): Promise<void> =>
    projects.updateProject({ slug, suspended: !suspended, updateMask: { paths: ["suspended"] } }).then(onChange);
  const verb = suspended ? "Resume" : "Suspend";
  return (
    <>
      {mayLookInside(session, project) && (
        <a class="button" href={href("/keys", { project: id === session.caller.projectId ? undefined : slug })}>
          See its keys
        </a>
      )}
      {id !== DEFAULT_PROJECT_ID && (
        <>
          {/* If someone else makes this change first, the dialog closes instead of offering the opposite action. */}
          <Confirmed key={verb} verb={verb} title={`${verb} this project?`} act={toggle}>
            <Which of={project} />
            <p>
              {suspended
                ? "Its keys will work again at once."
                : "All its keys will be refused until you resume it. Nothing is deleted."}
            </p>
          </Confirmed>
          <Confirmed verb="Delete" title="Delete this project?" isDangerous act={remove}>
            <Which of={project} />
            <p>All its keys stop working at once, and its slug stays taken. This cannot be undone.</p>
          </Confirmed>
        </>
      )}
    </>
  );
}

function Details({ of: project, latest, onChange }: Props & { latest: GetProjectResponse }): JSX.Element {
  const session = useSession();
  const { id, slug, limits } = project;
  const isReadable = mayLookInside(session, project);
  return (
    <>
      <p class="subtitle">
        {project.suspended && <Suspended />}
        <code>{slug}</code>
        <span class="muted">
          {keysText(project)}, created <Time at={project.createdAt} />
        </span>
      </p>
      {isReadable && <UsageCard path={projectPath(slug)} options={inProject(id)} />}
      <div class="columns plan-first">
        <Card title="Limits that its keys share">
          <Meters uses={latest.limitsUsed} />
          <Adjustments
            uses={latest.limitsUsed}
            adjust={(request, options) => session.home.projects.adjustProjectLimit({ slug, ...request }, options)}
            onChange={onChange}
          />
        </Card>
        <Card title="Settings">
          <ProjectSettings slug={slug} latest={latest} onChange={onChange} />
        </Card>
      </div>
      {isReadable && <PeriodsCard limits={limits} options={inProject(id)} />}
    </>
  );
}

export function ProjectPage({ id: encodedSlug }: { id: string }): JSX.Element {
  const { home } = useSession();
  const load = useLive(async () => home.projects.getProject({ slug: decodeURIComponent(encodedSlug) }), []);
  const project = load.value?.project;
  return (
    <Page title={project?.name || "Project"} actions={project && <Actions of={project} onChange={load.reload} />}>
      <Loaded load={load}>
        {(latest) => project && <Details of={project} latest={latest} onChange={load.reload} />}
      </Loaded>
    </Page>
  );
}
