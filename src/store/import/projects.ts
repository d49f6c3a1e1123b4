import type { Sql } from "postgres";
import { DEFAULT_PROJECT_ID, type Project } from "../../keys/project.js";
import { quote } from "../../keys/token.js";
import { changeSlug, deleteProject, insertProject, listProjects, lockProjectBySlug } from "../projects.js";
import { systemOrigin, transaction } from "../transaction.js";
import type { ImportOptions, ImportReport } from "./report.js";

export interface ImportedProjects {
  /** The ids of the projects whose keys may be imported. */
  accepted: Set<string>;
  /**
   * The projects that are live here but deleted at the source. Each has its slug from here and its `deletedAt` from
   * there.
   */
  ended: Project[];
}

/** The slug that a deleted project gets when a live project takes its old one. A new slug cannot contain a tilde. */
function retiredSlug({ slug, id }: Project): string {
  return `${slug}~${id}`;
}

/** Projects are matched by id, never by slug. */
export async function importProjects(
  pool: Sql,
  incoming: Project[],
  { dryRun, slugs, onNote }: ImportOptions,
  counts: ImportReport["projects"],
): Promise<ImportedProjects> {
  const known = new Map((await listProjects(pool, true)).map((project) => [project.id, project]));
  const bySlug = new Map([...known.values()].map((project) => [project.slug, project]));
  const accepted = new Set<string>();
  const ended = new Map<string, Project>();
  for (const { id, deletedAt } of incoming) {
    const here = known.get(id);
    if (here?.deletedAt === null && deletedAt !== null && id !== DEFAULT_PROJECT_ID)
      ended.set(id, { ...here, deletedAt });
  }

  async function add(project: Project): Promise<boolean> {
    const holder = bySlug.get(project.slug);
    if (holder && project.deletedAt !== null) return add({ ...project, slug: retiredSlug(project) });
    const ending = holder && ended.get(holder.id);
    if (holder?.deletedAt === null && !ending) return false;
    if (holder) onNote(`the slug ${quote(holder.slug)} moves from the deleted project ${holder.id} to ${project.id}`);
    if (ending) ending.slug = retiredSlug(ending);
    bySlug.set(project.slug, project);
    if (dryRun) return true;
    return transaction(pool, systemOrigin("import"), async (tx) => {
      if (holder) await changeSlug(tx, holder, retiredSlug(holder));
      return insertProject(tx, "import", project);
    });
  }

  for (const project of incoming) {
    const { id } = project;
    const slug = slugs.get(id) ?? project.slug;
    if (known.has(id)) {
      counts[ended.has(id) ? "deleted" : "unchanged"]++;
    } else if (await add({ ...project, slug })) {
      counts.added++;
    } else {
      counts.skipped++;
      onNote(
        `another project already has the slug ${quote(slug)}. Skipped ${id} and its keys. To import it, pass --slug ${id}=<new-slug>`,
      );
      continue;
    }
    accepted.add(id);
  }
  return { accepted, ended: [...ended.values()] };
}

export function applyDeletion(pool: Sql, { slug, deletedAt }: Project): Promise<void> {
  return transaction(pool, systemOrigin("import"), async (tx) => {
    const project = await lockProjectBySlug(tx, slug, "change");
    if (project) await deleteProject(tx, project, deletedAt ?? tx.now);
  });
}
