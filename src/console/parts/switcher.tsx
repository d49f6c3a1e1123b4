import type { JSX } from "preact";
import { go } from "../route.js";
import { useSession } from "../session.js";
import { useLoad } from "./load.js";

/** Shows the project in which the views act, and lets `projects:admin` choose another. */
export function Switcher({ section, path }: { section: string; path: string }): JSX.Element {
  const { caller, home, query, may } = useSession();
  const current = query.project || caller.project;
  const mayChoose = may("projects:admin") && may("projects:manage");
  // Projects are made and deleted in that section, so each step in it is a time to look again.
  const { value } = useLoad(
    async () => (mayChoose ? home.projects.listProjects({}) : undefined),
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
  const projects = value?.projects ?? [];
  const chosen = projects.find(({ id }) => id === current)?.slug ?? current;
  const slugs = [...new Set([chosen, ...projects.map(({ slug }) => slug)])].sort();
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
