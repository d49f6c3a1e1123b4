import { toJson } from "@bufbuild/protobuf";
import type { JSX } from "preact";
import { useMemo, useState } from "preact/hooks";
import { type GetProjectResponse, ProjectLimitSchema } from "../../../gen/strathon/auth/v1/project_pb.js";
import { ConflictNotice } from "../parts/conflict.js";
import { useEdits, type Version } from "../parts/edits.js";
import { Field, Form, wordsIn } from "../parts/form.js";
import { Page } from "../parts/layout.js";
import { LimitFields, type LimitsDraft, limitsDraftOf, limitsOf } from "../parts/limit-fields.js";
import { MetadataFields, metadataOf, type Pair } from "../parts/metadata.js";
import { goInPlace, href, useUnlessLeft } from "../route.js";
import { useSession } from "../session.js";

interface Draft {
  name: string;
  limits: LimitsDraft;
  metadata: Pair[];
}

const METADATA_HINT = "Whoever holds one of the project's keys can read it.";

export function NewProject(): JSX.Element {
  const { home, showSecret } = useSession();
  const leave = useUnlessLeft(goInPlace);
  const [name, setName] = useState("");
  const [slug, setSlug] = useState("");
  const [scopes, setScopes] = useState("");
  const [limits, setLimits] = useState<LimitsDraft>({});
  const [pairs, setPairs] = useState<Pair[]>([]);
  async function create(): Promise<void> {
    const request = {
      name,
      slug,
      apiKeyScopes: wordsIn(scopes),
      limits: limitsOf(limits),
      metadata: metadataOf(pairs),
    };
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
          <LimitFields draft={limits} onInput={setLimits} />
          <MetadataFields hint={METADATA_HINT} pairs={pairs} onInput={setPairs} />
        </Form>
      </div>
    </Page>
  );
}

function versionOf({ project, etag }: GetProjectResponse): Version<Draft> {
  const { name = "", limits = [], metadata = {}, suspended = false } = project ?? {};
  const limitsJson = limits.map((limit) =>
    toJson(ProjectLimitSchema, limit, { useProtoFieldName: true, alwaysEmitImplicit: true }),
  );
  return {
    etag,
    draft: { name, limits: limitsDraftOf(limits), metadata: Object.entries(metadata) },
    state: { name, limits: limitsJson, metadata, suspended },
  };
}

interface Props {
  slug: string;
  latest: GetProjectResponse;
  onChange(): void;
}

export function ProjectSettings({ slug, latest, onChange }: Props): JSX.Element {
  const { projects } = useSession().home;
  const version = useMemo(() => versionOf(latest), [latest]);
  const { draft, original, conflict, edit, discard, save } = useEdits(version, () =>
    projects.getProject({ slug }).then(versionOf),
  );
  const [isSaved, setSaved] = useState(false);
  async function submit(): Promise<void> {
    const settings = {
      name: draft.name,
      limits: limitsOf(draft.limits, original.limits),
      metadata: metadataOf(draft.metadata),
    };
    setSaved(
      await save((paths, options) => projects.updateProject({ slug, ...settings, updateMask: { paths } }, options)),
    );
    onChange();
  }
  const status = (
    <span class="muted" role="status">
      {isSaved && "Saved."}
    </span>
  );
  return (
    <Form submit="Save" onSubmit={submit} onInput={() => setSaved(false)} cancel={status}>
      <Field name="name" label="Name" value={draft.name} onInput={edit("name")} />
      <LimitFields draft={draft.limits} onInput={edit("limits")} />
      <MetadataFields hint={METADATA_HINT} pairs={draft.metadata} onInput={edit("metadata")} />
      {conflict && <ConflictNotice what="project" conflict={conflict} discard={discard} />}
    </Form>
  );
}
