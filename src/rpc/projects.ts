import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import {
  type GetProjectResponseSchema,
  type ProjectSchema,
  ProjectService,
} from "../../gen/strathon/auth/v1/project_pb.js";
import { scopesForNewKey } from "../keys/escalation.js";
import { assertEtagMatches, etagOf } from "../keys/etag.js";
import { Failure, notFound } from "../keys/failure.js";
import { checkMetadata, checkName, checkSearch, checkSlug, checkText } from "../keys/input.js";
import { newKey } from "../keys/key.js";
import { changeLimits, checkLimits } from "../keys/limits.js";
import { type Project, projectState } from "../keys/project.js";
import { findProjects } from "../store/find-projects.js";
import { insertKeys } from "../store/keys.js";
import { type LimitUse, readAllLimitUses, readLimitUses } from "../store/limits/uses.js";
import * as store from "../store/projects.js";
import { type Reader, withSlowQueryRetry } from "../store/reader.js";
import type { Tx } from "../store/transaction.js";
import { toLimit, toLimitUse } from "./limits.js";
import { operation } from "./operation.js";
import { readPage } from "./paging.js";
import { changedSettings } from "./project-settings.js";
import type { Session } from "./session.js";
import { toTimestamp } from "./timestamps.js";

const rpc = ProjectService.method;

function toProject(
  project: Project,
  keyCounts: Map<string, number>,
  uses: LimitUse[] = [],
): MessageInitShape<typeof ProjectSchema> {
  return {
    ...project,
    limits: project.limits.map(toLimit),
    createdAt: toTimestamp(project.createdAt),
    deletedAt: toTimestamp(project.deletedAt),
    resourceCounts: { apiKeys: keyCounts.get(project.id) },
    limitsUsed: uses.map(toLimitUse),
  };
}

function countKeys(reader: Reader, ids: string[]): Promise<Map<string, number>> {
  return withSlowQueryRetry(reader, (sql) => store.countKeys(sql, ids));
}

/** Accepts any text as a slug, because an imported project's slug need not follow the rules for new ones. */
async function find(slug: string, read: (slug: string) => Promise<Project | undefined>): Promise<Project> {
  const project = await read(checkText("slug", slug));
  if (!project) throw notFound("project");
  return project;
}

export const createProject = operation(
  rpc.createProject,
  "projects:manage",
  "add project",
  (request, { write, defaultScopes }) =>
    write(async (tx, caller) => {
      const named = { id: randomUUID(), name: checkName(request.name), slug: checkSlug(request.slug) };
      const limits = changeLimits([], checkLimits(request.limits));
      const metadata = checkMetadata(request.metadata);
      const scopes = scopesForNewKey("api_key_scopes", request.apiKeyScopes, caller, defaultScopes);
      const project = { ...named, limits, metadata, suspended: false, createdAt: tx.now, deletedAt: null };
      if (!(await store.insertProject(tx, "create", project))) {
        throw new Failure("already_exists", `slug: "${named.slug}" is taken`);
      }
      const created = newKey({ projectId: named.id, name: "first key", scopes, createdAt: tx.now });
      await insertKeys(tx, "create", [created]);
      return { ...named, limits: limits.map(toLimit), metadata, apiKey: created.secret, apiKeyScopes: scopes };
    }),
);

/**
 * Returns one page even if the request has no `limit`. In that case the gateway or the wire adds the rest with
 * `allPages`.
 */
export const listProjects = operation(rpc.listProjects, "projects:manage", "none", async (request, session) => {
  const { includeDeleted, nearLimit } = request;
  const filter = { includeDeleted, nearLimit, search: checkSearch(request.search) };
  const { rows, nextCursor } = await readPage(
    request,
    (page) => withSlowQueryRetry(session, (sql) => findProjects(sql, filter, page)),
    (project) => project.createdAt,
  );
  const ids = rows.map(({ id }) => id);
  const keyCounts = await countKeys(session, ids);
  const showsUse = request.limit !== undefined && !session.call.isLaterPage;
  const uses = showsUse
    ? await withSlowQueryRetry(session, (sql) => readAllLimitUses(sql, "project", rows))
    : undefined;
  return { projects: rows.map((project) => toProject(project, keyCounts, uses?.get(project.id))), nextCursor };
});

async function describeProject(
  project: Project,
  session: Session,
): Promise<Omit<MessageInitShape<typeof GetProjectResponseSchema>, "$typeName">> {
  const uses = await session.query((sql) => readLimitUses(sql, "project", project.id, project.limits));
  const shown = toProject(project, await countKeys(session, [project.id]));
  return { project: shown, limitsUsed: uses.map(toLimitUse), etag: etagOf(projectState(project)) };
}

export const getProject = operation(rpc.getProject, "projects:manage", "none", async (request, session) =>
  describeProject(await find(request.slug, (slug) => session.query((sql) => store.getProject(sql, slug))), session),
);

/**
 * If an admin names a project with Strathon-Project, this returns that project, like every other `api_keys:read` call.
 */
export const getOwnProject = operation(rpc.getOwnProject, "api_keys:read", "none", async (_, session) => {
  const project = await session.query((sql) => store.getProjectById(sql, session.projectId));
  if (!project) throw notFound("project");
  return describeProject(project, session);
});

/** Waits for the writes that the project's keys have begun, so that none of them commits after the suspension. */
async function prepareSuspension(tx: Tx, slug: string): Promise<void> {
  if (slug === "default") throw new Failure("failed_precondition", "the default project cannot be suspended");
  await find(slug, () => store.lockProjectBySlug(tx, slug, "change"));
}

export const updateProject = operation(
  rpc.updateProject,
  "projects:manage",
  "change project",
  async (request, session) => {
    const project = await session.write(
      async (tx) => {
        const settings = changedSettings(request);
        if (settings.suspended) await prepareSuspension(tx, request.slug);
        const before = await find(request.slug, (slug) => store.lockProjectSettings(tx, slug));
        assertEtagMatches(session.call.ifMatch, projectState(before));
        const after = { ...before, ...settings, limits: changeLimits(before.limits, settings.limits) };
        await store.changeProject(tx, before, after);
        return after;
      },
      { slug: request.slug },
    );
    return { project: toProject(project, await countKeys(session, [project.id])) };
  },
);

export const deleteProject = operation(
  rpc.deleteProject,
  "projects:manage",
  "change project",
  async (request, { write, sweep }) => {
    await write(
      async (tx) => {
        if (request.slug === "default")
          throw new Failure("failed_precondition", "the default project cannot be deleted");
        const project = await find(request.slug, (slug) => store.lockProjectBySlug(tx, slug, "change"));
        await store.deleteProject(tx, project, tx.now);
      },
      { slug: request.slug },
    );
    sweep();
    return {};
  },
);
