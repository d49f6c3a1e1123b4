import type { ISql } from "postgres";
import { DEFAULT_PROJECT_ID, type Project, projectState } from "../keys/project.js";
import type { Micros } from "../keys/time.js";
import { audit } from "./audit.js";
import { revokeSomeKeys } from "./deleted-projects.js";
import { asRows } from "./rows.js";
import { lockProject, type Tx } from "./transaction.js";

export function listProjects(sql: ISql, includeDeleted: boolean): Promise<Project[]> {
  return sql<Project[]>`
    select * from strathon_auth.projects where ${includeDeleted} or deleted_at is null order by created_at desc, id desc`;
}

export async function getProject(sql: ISql, slug: string): Promise<Project | undefined> {
  const [project] = await sql<Project[]>`
    select * from strathon_auth.projects where slug = ${slug} and deleted_at is null`;
  return project;
}

/** The project, unless it is deleted, under the lock that `lockProject` takes. */
export async function holdProject(tx: Tx, slug: string, intent: "add" | "change"): Promise<Project | undefined> {
  const project = await getProject(tx.sql, slug);
  if (!project) return undefined;
  await lockProject(tx, project.id, intent);
  return getProject(tx.sql, slug);
}

/** Recorded in the default project: its keys manage projects, and a deleted project has no key left to read with. */
function auditProject(tx: Tx, verb: string, after: Project, before?: Project): Promise<void> {
  const states = { before_state: before && projectState(before), after_state: projectState(after) };
  return audit(tx, "project", verb, [{ project_id: DEFAULT_PROJECT_ID, resource_id: after.id, ...states }]);
}

/** False if the slug is taken. */
export async function insertProject(tx: Tx, verb: "create" | "import", project: Project): Promise<boolean> {
  const { count } = await tx.sql`
    insert into strathon_auth.projects select * from ${asRows(tx.sql, "projects", [projectState(project)])}
    on conflict do nothing`;
  if (count > 0) await auditProject(tx, verb, project);
  return count > 0;
}

export async function renameProject(tx: Tx, project: Project, name: string): Promise<Project> {
  const renamed = { ...project, name };
  await tx.sql`update strathon_auth.projects set name = ${name} where id = ${project.id}`;
  await auditProject(tx, "update", renamed, project);
  return renamed;
}

/**
 * The project must be held for a change. This alone ends all its keys. Beyond the first few hundred, marking each one
 * revoked is left to `sweepDeletedProjects`.
 */
export async function deleteProject(tx: Tx, project: Project, deletedAt: Micros): Promise<void> {
  await tx.sql`update strathon_auth.projects set deleted_at = ${deletedAt} where id = ${project.id}`;
  await auditProject(tx, "delete", { ...project, deletedAt }, project);
  await revokeSomeKeys(tx, project.id, deletedAt);
}

/** When each of these projects was deleted, if it was. None can be deleted until the transaction ends. */
export async function holdDeletions({ sql }: Tx, ids: string[]): Promise<Map<string, Micros | null>> {
  const projects = await sql<
    Project[]
  >`select * from strathon_auth.projects where id = any(${ids}) order by id for share`;
  return new Map(projects.map(({ id, deletedAt }) => [id, deletedAt]));
}
