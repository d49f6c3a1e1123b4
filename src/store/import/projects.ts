import type { Sql } from "postgres";
import { DEFAULT_PROJECT_ID, type Project } from "../../keys/project.js";
import { quote } from "../../keys/token.js";
import { deleteProject, holdProject, insertProject, listProjects } from "../projects.js";
import { systemOrigin, transaction } from "../transaction.js";
import type { ImportOptions, ImportReport } from "./report.js";

/** A project is the same one only if its id is. Returns the ids of those whose keys may follow. */
export async function importProjects(
  pool: Sql,
  incoming: Project[],
  { dryRun, slugs, onSkip }: ImportOptions,
  counts: ImportReport["projects"],
): Promise<Set<string>> {
  const origin = systemOrigin("import");
  const known = new Map((await listProjects(pool, true)).map((project) => [project.id, project]));
  const taken = new Set([...known.values()].map(({ slug }) => slug));
  const accepted = new Set<string>();

  async function add(project: Project): Promise<boolean> {
    if (taken.has(project.slug)) return false;
    taken.add(project.slug);
    return dryRun || transaction(pool, origin, (tx) => insertProject(tx, "import", project));
  }

  for (const project of incoming) {
    const { id, deletedAt } = project;
    const here = known.get(id);
    const slug = slugs.get(id) ?? project.slug;
    if (here && here.deletedAt === null && deletedAt !== null && id !== DEFAULT_PROJECT_ID) {
      counts.deleted++;
      if (!dryRun) {
        await transaction(pool, origin, async (tx) => {
          const held = await holdProject(tx, here.slug, "change");
          if (held) await deleteProject(tx, held, deletedAt);
        });
      }
    } else if (here) {
      counts.unchanged++;
    } else if (await add({ ...project, slug })) {
      counts.added++;
    } else {
      counts.skipped++;
      onSkip(
        `slug clash: another project is ${quote(slug)}. Skipped ${id} and its keys; give it --slug ${id}=<new-slug>`,
      );
      continue;
    }
    accepted.add(id);
  }
  return accepted;
}
