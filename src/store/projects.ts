import { isDeepStrictEqual } from "node:util";
import type { Fragment, ISql } from "postgres";
import { isUuid } from "../keys/input.js";
import { withoutSchedules } from "../keys/limits.js";
import { DEFAULT_PROJECT_ID, type Project, projectState } from "../keys/project.js";
import type { Micros } from "../keys/time.js";
import { audit } from "./audit/events.js";
import { revokeSomeKeys } from "./deleted-projects.js";
import { saveSchedules } from "./limits/schedules.js";
import { asRows } from "./rows.js";
import { lockProject, queueOnSettings, type Tx } from "./transaction.js";

export function projects(sql: ISql): Fragment {
  return sql`
    select p.*, strathon_auth.with_schedules(p.id, (select limits from strathon_auth.project_limits where project_id = p.id)) as limits,
      coalesce((select metadata from strathon_auth.project_settings where project_id = p.id), '{}') as metadata,
      coalesce((select suspended from strathon_auth.project_settings where project_id = p.id), false) as suspended
    from strathon_auth.projects p`;
}

export function listProjects(sql: ISql, includeDeleted: boolean): Promise<Project[]> {
  return sql<
    Project[]
  >`${projects(sql)} where ${includeDeleted} or deleted_at is null order by created_at desc, id desc`;
}

export async function getProject(sql: ISql, slug: string): Promise<Project | undefined> {
  const [project] = await sql<Project[]>`${projects(sql)} where slug = ${slug} and deleted_at is null`;
  return project;
}

export async function getProjectById(sql: ISql, id: string): Promise<Project | undefined> {
  const [project] = await sql<Project[]>`${projects(sql)} where id = ${id} and deleted_at is null`;
  return project;
}

/** The id of the project with this id or, failing that, this slug. A live project comes before a deleted one. */
export async function findProjectId(sql: ISql, slugOrId: string, includeDeleted: boolean): Promise<string | undefined> {
  const id = isUuid(slugOrId) ? slugOrId : null;
  const [project] = await sql<Pick<Project, "id">[]>`
    select id from strathon_auth.projects
    where (id = ${id}::uuid or slug = ${slugOrId}) and (${includeDeleted} or deleted_at is null)
    order by deleted_at is not null, slug = ${slugOrId} limit 1`;
  return project?.id;
}

/** Counts each project's unrevoked keys. This reads one index entry for each key. */
export async function countKeys(sql: ISql, projectIds: string[]): Promise<Map<string, number>> {
  const rows = await sql<{ id: string; keys: number }[]>`
    select p.id, (select count(*)::int from strathon_auth.api_keys where project_id = p.id and revoked_at is null) as keys
    from unnest(${projectIds}::uuid[]) p (id)`;
  return new Map(rows.map(({ id, keys }) => [id, keys]));
}

/**
 * Returns the project, unless it is deleted. Until the transaction ends, nobody else can change it or create a key in
 * it.
 */
export async function lockProjectSettings(tx: Tx, slug: string): Promise<Project | undefined> {
  // Lock in a separate statement, so that the read below sees any limits that the lock's previous holder set.
  await tx.sql`select from strathon_auth.projects where slug = ${slug} and deleted_at is null for no key update`;
  const project = await getProject(tx.sql, slug);
  if (project) await queueOnSettings(tx, project.id, "change");
  return project;
}

/** Takes `lockProject`'s lock and returns the project, unless it is deleted. */
export async function lockProjectBySlug(tx: Tx, slug: string, intent: "act" | "change"): Promise<Project | undefined> {
  const project = await getProject(tx.sql, slug);
  if (!project) return undefined;
  await lockProject(tx, project.id, intent);
  return getProject(tx.sql, slug);
}

/**
 * Changes to projects are audited in the default project, because its keys manage projects, and because a deleted
 * project has no key left that could read its log.
 */
function auditProject(tx: Tx, verb: string, after: Project, before?: Project): Promise<void> {
  const states = { before_state: before && projectState(before), after_state: projectState(after) };
  return audit(tx, "project", verb, [{ project_id: DEFAULT_PROJECT_ID, resource_id: after.id, ...states }]);
}

async function setLimits({ sql }: Tx, { id, limits }: Project): Promise<void> {
  await sql`
    insert into strathon_auth.project_limits values (${id}, ${JSON.stringify(withoutSchedules(limits))}::text::jsonb)
    on conflict (project_id) do update set limits = excluded.limits`;
}

async function setSettings({ sql }: Tx, { id, metadata, suspended }: Project): Promise<void> {
  await sql`
    insert into strathon_auth.project_settings (project_id, metadata, suspended)
    values (${id}, ${JSON.stringify(metadata)}::text::jsonb, ${suspended})
    on conflict (project_id) do update set metadata = excluded.metadata, suspended = excluded.suspended`;
}

/** Returns false if the slug is taken. */
export async function insertProject(tx: Tx, verb: "create" | "import", project: Project): Promise<boolean> {
  const { count } = await tx.sql`
    insert into strathon_auth.projects select * from ${asRows(tx.sql, "projects", [projectState(project)])}
    on conflict do nothing`;
  if (count === 0) return false;
  if (project.limits.length > 0) await setLimits(tx, project);
  if (project.suspended || Object.keys(project.metadata).length > 0) await setSettings(tx, project);
  await auditProject(tx, verb, project);
  await saveSchedules(tx, "project", project.id, [], project.limits);
  return true;
}

/** The caller must call `waitOutLeases` after the commit, and before it reports success. */
export async function changeProject(tx: Tx, before: Project, after: Project): Promise<void> {
  await tx.sql`update strathon_auth.projects set name = ${after.name} where id = ${before.id}`;
  // Each of these writes makes every replica look the project's keys up again, so it is skipped if nothing differs.
  if (!isDeepStrictEqual(before.limits, after.limits)) await setLimits(tx, after);
  if (before.suspended !== after.suspended || !isDeepStrictEqual(before.metadata, after.metadata)) {
    await setSettings(tx, after);
  }
  await auditProject(tx, "update", after, before);
  await saveSchedules(tx, "project", before.id, before.limits, after.limits);
}

/** Use this only on a project that is deleted, or is about to be. */
export async function changeSlug(tx: Tx, project: Project, slug: string): Promise<void> {
  await tx.sql`update strathon_auth.projects set slug = ${slug} where id = ${project.id}`;
  await auditProject(tx, "update", { ...project, slug }, project);
}

/**
 * The caller must have locked the project for a change. Marking it as deleted is enough to stop all its keys from
 * working. This also marks the first few hundred keys as revoked, and `sweepDeletedProjects` marks the rest.
 */
export async function deleteProject(tx: Tx, project: Project, deletedAt: Micros): Promise<void> {
  await tx.sql`update strathon_auth.projects set deleted_at = ${deletedAt} where id = ${project.id}`;
  await auditProject(tx, "delete", { ...project, deletedAt }, project);
  await revokeSomeKeys(tx, project.id, deletedAt);
}

/**
 * Returns when each project was deleted, or null if it was not. None of them can be deleted until the transaction ends.
 */
export async function lockDeletionTimes({ sql }: Tx, ids: string[]): Promise<Map<string, Micros | null>> {
  const held = await sql<Project[]>`${projects(sql)} where id = any(${ids}) order by id for share of p`;
  return new Map(held.map(({ id, deletedAt }) => [id, deletedAt]));
}
