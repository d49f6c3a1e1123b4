import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Project } from "../../../gen/strathon/auth/v1/project_pb.js";
import { ignoreCodes, type Services } from "../../client/services.js";
import { useSession } from "../session.js";
import { Dialog } from "./dialog.js";
import { Empty } from "./layout.js";
import { Loaded, useLoad } from "./load.js";
import { SearchBox, useAfterTyping } from "./search.js";

const MOST_SHOWN = 8;

/** The project with just this slug comes first, since any number of newer ones may have the text in theirs. */
async function findProjects(
  { projects }: Services,
  search: string,
  slug: string,
): Promise<{ found: Project[]; hasMore: boolean }> {
  const [page, exact] = await Promise.all([
    projects.listProjects({ search, limit: MOST_SHOWN }),
    projects.getProject({ slug }).then(({ project }) => project, ignoreCodes(Code.NotFound)),
  ]);
  const others = page.projects.filter(({ id }) => id !== exact?.id);
  const all = exact ? [exact, ...others] : others;
  return { found: all.slice(0, MOST_SHOWN), hasMore: all.length > MOST_SHOWN || page.nextCursor !== undefined };
}

/** A dialog that finds one project among many. Before anything is typed, it offers the caller's own and the newest. */
export function ProjectPicker({ choose, close }: { choose(slug: string): void; close(): void }): JSX.Element {
  const { caller, home } = useSession();
  const [text, setText] = useState("");
  const [search, setSearch] = useState("");
  useAfterTyping(text, setSearch);
  const load = useLoad(() => findProjects(home, search, search || caller.project), [search]);
  const choice = ({ id, name, slug }: Project): JSX.Element => (
    <button key={id} type="button" title={name} onClick={() => choose(slug)}>
      <bdi>{name}</bdi> <code class="muted">{slug}</code>
    </button>
  );
  return (
    <Dialog title="Switch project" onEscape={close}>
      <SearchBox placeholder="Name, slug or id" text={text} onInput={setText} />
      <Loaded load={load}>
        {({ found, hasMore }) => (
          <div class="choices">
            {found.length > 0 ? found.map(choice) : <Empty>No project matches.</Empty>}
            {hasMore && <p class="note">There are more. Type to narrow the list.</p>}
          </div>
        )}
      </Loaded>
      <div class="actions">
        <button type="button" onClick={close}>
          Cancel
        </button>
      </div>
    </Dialog>
  );
}
