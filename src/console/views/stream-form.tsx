import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { DEFAULT_PROJECT_ID } from "../../keys/project.js";
import { FormDialog } from "../parts/dialog.js";
import { Checkbox, Field, Group } from "../parts/form.js";
import { useSession } from "../session.js";

export const CATEGORIES: Record<string, string> = { api_key: "Keys", project: "Projects", audit_stream: "Streams" };

interface Props {
  onChange(): void;
}

function StreamForm({ onChange, onClose }: Props & { onClose(): void }): JSX.Element {
  const { api, caller, query, may, showSecret } = useSession();
  const isInDefaultProject = [DEFAULT_PROJECT_ID, "default"].includes(query.project || caller.projectId);
  const [name, setName] = useState("");
  const [url, setUrl] = useState("");
  const [categories, setCategories] = useState<string[]>([]);
  const [allProjects, setAllProjects] = useState(false);
  async function create(): Promise<void> {
    // The list is read again after a failure too, since only the answer may have been lost.
    const request = { name, url: url.trim(), categories, allProjects };
    showSecret((await api.audit.createAuditStream(request).finally(onChange)).secret);
  }
  return (
    <FormDialog verb="Create stream" title="Create a stream" act={create} onClose={onClose}>
      <p>A stream posts each new event of the audit log to a URL.</p>
      <Field name="name" label="Name" hint="What the stream is for." value={name} onInput={setName} />
      <Field
        name="url"
        label="URL"
        placeholder="https://"
        hint="The stream starts paused unless the operator has listed the host in STRATHON_AUTH_WEBHOOK_HOSTS."
        value={url}
        onInput={setUrl}
      />
      <Group name="categories" label="Only events about" hint="Choose none to get all events.">
        {Object.entries(CATEGORIES).map(([category, label]) => (
          <Checkbox
            key={category}
            label={label}
            isChecked={categories.includes(category)}
            onChange={(isChecked) =>
              setCategories((chosen) =>
                isChecked ? [...chosen, category] : chosen.filter((each) => each !== category),
              )
            }
          />
        ))}
      </Group>
      {may("projects:admin") && isInDefaultProject && (
        <Checkbox label="Post the events of every project" isChecked={allProjects} onChange={setAllProjects} />
      )}
    </FormDialog>
  );
}

export function NewStream(props: Props): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  return (
    <>
      <button type="button" onClick={() => setOpen(true)}>
        Create stream
      </button>
      {isOpen && <StreamForm {...props} onClose={() => setOpen(false)} />}
    </>
  );
}
