import type { Sql } from "postgres";
import { DEFAULT_PROJECT_ID, type Project } from "../../keys/project.js";
import { quote } from "../../keys/token.js";
import { deleteProject, holdProject, insertProject, listProjects } from "../projects.js";
import { systemOrigin, transaction } from "../transaction.js";
import type { ImportOptions, ImportReport } from "./report.js";

export interface ImportedProjects {
  /** The ids of the projects whose keys may follow. */
  accepted: Set<string>;
  /** Live here but deleted at the source, each with its slug here and its time of deletion there. */
  ended: Project[];
}

/** A project is the same one only if its id is. */
export async function importProjects(
  pool: Sql,
  incoming: Project[],
  { dryRun, slugs, onSkip }: ImportOptions,
  counts: ImportReport["projects"],
): Promise<ImportedProjects> {
  const known = new Map((await listProjects(pool, true)).map((project) => [project.id, project]));
  const taken = new Set([...known.values()].map(({ slug }) => slug));
  const result: ImportedProjects = { accepted: new Set(), ended: [] };

  async function add(project: Project): Promise<boolean> {
    if (taken.has(project.slug)) return false;
    taken.add(project.slug);
    return dryRun || transaction(pool, systemOrigin("import"), (tx) => insertProject(tx, "import", project));
  }

  for (const project of incoming) {
    const { id, deletedAt } = project;
    const here = known.get(id);
    const slug = slugs.get(id) ?? project.slug;
    if (here?.deletedAt === null && deletedAt !== null && id !== DEFAULT_PROJECT_ID) {
      counts.deleted++;
      result.ended.push({ ...here, deletedAt });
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
    result.accepted.add(id);
  }
  return result;
}

export function carryDeletion(pool: Sql, { slug, deletedAt }: Project): Promise<void> {
  return transaction(pool, systemOrigin("import"), async (tx) => {
    const project = await holdProject(tx, slug, "change");
    if (project) await deleteProject(tx, project, deletedAt ?? tx.now);
  });
}
