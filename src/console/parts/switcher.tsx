import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Services } from "../../client/services.js";
import { go } from "../route.js";
import { useSession } from "../session.js";
import { useLoad } from "./load.js";
import { ProjectPicker } from "./project-picker.js";

/** With more projects than this, a search takes the place of the menu. */
const MOST_IN_MENU = 50;
const ID = /^[0-9a-f-]{36}$/;

/** The slugs for the menu, unless there are too many, and the slug of the current project, which may be named by id. */
async function readMenu({ projects }: Services, current: string): Promise<{ slugs?: string[]; chosen: string }> {
  const page = await projects.listProjects({ limit: MOST_IN_MENU });
  // A replica of 0.2.0 gives every project, and no cursor.
  const fits = !page.nextCursor && page.projects.length <= MOST_IN_MENU;
  const needsSearch = page.nextCursor && ID.test(current);
  const known = needsSearch ? await projects.listProjects({ search: current, limit: MOST_IN_MENU }) : page;
  const chosen = known.projects.find(({ id }) => id === current)?.slug ?? current;
  return { slugs: fits ? page.projects.map(({ slug }) => slug) : undefined, chosen };
}

function SearchButton({ chosen, choose }: { chosen: string; choose(slug: string): void }): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  const close = (): void => setOpen(false);
  function chooseAndClose(slug: string): void {
    close();
    choose(slug);
  }
  return (
    <>
      <button
        type="button"
        class="switcher"
        aria-label={`Project: ${chosen}`}
        aria-haspopup="dialog"
        onClick={() => setOpen(true)}
      >
        <bdi>{chosen}</bdi>
      </button>
      {isOpen && <ProjectPicker choose={chooseAndClose} close={close} />}
    </>
  );
}

/** Shows the project in which the views act, and lets `projects:admin` choose another. */
export function Switcher({ section, path }: { section: string; path: string }): JSX.Element {
  const { caller, home, query, may } = useSession();
  const current = query.project || caller.project;
  const mayChoose = may("projects:admin") && may("projects:manage");
  // Projects are made and deleted in that section, so each step in it is a time to look again.
  const { value, error } = useLoad(
    async () => (mayChoose ? readMenu(home, current) : undefined),
    [section === "/projects" && path, current],
  );
  const choose = (slug: string): void => go(section, { project: slug === caller.project ? undefined : slug });

  if (!may("projects:admin")) return <bdi class="chip">{caller.project}</bdi>;
  if (!mayChoose) {
    const onChange = (event: { currentTarget: HTMLInputElement }): void => choose(event.currentTarget.value.trim());
    return (
      <input
        key={current}
        class="switcher"
        aria-label="Project"
        autocomplete="off"
        defaultValue={current}
        onChange={onChange}
      />
    );
  }
  const chosen = (ID.test(current) && value?.chosen) || current;
  if (value ? !value.slugs : error) return <SearchButton chosen={chosen} choose={choose} />;
  const slugs = [...new Set([chosen, ...(value?.slugs ?? [])])].sort();
  return (
    <select
      class="switcher"
      aria-label="Project"
      value={chosen}
      onChange={(event) => choose(event.currentTarget.value)}
    >
      {slugs.map((slug) => (
        <option key={slug} value={slug}>
          {slug}
        </option>
      ))}
    </select>
  );
}
