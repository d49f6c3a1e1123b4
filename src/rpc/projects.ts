import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import {
  type ProjectSchema,
  ProjectService,
  type UpdateProjectRequest,
} from "../../gen/strathon/auth/v1/project_pb.js";
import { scopesForNewKey } from "../keys/escalation.js";
import { Failure, invalid, notFound } from "../keys/failure.js";
import { checkName, checkSearch, checkSlug, checkText } from "../keys/input.js";
import { newKey } from "../keys/key.js";
import { changeLimits, checkLimits, type LimitChange } from "../keys/limits.js";
import type { Project } from "../keys/project.js";
import { quote } from "../keys/token.js";
import type { Pools } from "../store/connection/pools.js";
import { findProjects } from "../store/find-projects.js";
import { insertKeys } from "../store/keys.js";
import { readLimitUses } from "../store/limits/uses.js";
import { patiently } from "../store/patiently.js";
import * as store from "../store/projects.js";
import { toLimit, toLimitUse } from "./limits.js";
import { operation } from "./operation.js";
import { readPage } from "./paging.js";
import { toTimestamp } from "./timestamps.js";

const rpc = ProjectService.method;

function toProject(project: Project, keyCounts: Map<string, number>): MessageInitShape<typeof ProjectSchema> {
  return {
    ...project,
    limits: project.limits.map(toLimit),
    createdAt: toTimestamp(project.createdAt),
    deletedAt: toTimestamp(project.deletedAt),
    resourceCounts: { apiKeys: keyCounts.get(project.id) },
  };
}

function countKeys(pools: Pools, ids: string[]): Promise<Map<string, number>> {
  return patiently(pools, (sql) => store.countKeys(sql, ids));
}

/** Takes any text for a slug, since an imported one need not follow the rules for new ones. */
async function find(slug: string, read: (slug: string) => Promise<Project | undefined>): Promise<Project> {
  const project = await read(checkText("slug", slug));
  if (!project) throw notFound("project");
  return project;
}

export const createProject = operation(
  rpc.createProject,
  "projects:manage",
  "none",
  (request, { write, defaultScopes }) =>
    write(async (tx, caller) => {
      const named = { id: randomUUID(), name: checkName(request.name), slug: checkSlug(request.slug) };
      const limits = changeLimits([], checkLimits(request.limits));
      const scopes = scopesForNewKey("api_key_scopes", request.apiKeyScopes, caller, defaultScopes);
      if (!(await store.insertProject(tx, "create", { ...named, limits, createdAt: tx.now, deletedAt: null }))) {
        throw new Failure("already_exists", `slug: "${named.slug}" is taken`);
      }
      const minted = newKey({ projectId: named.id, name: "first key", scopes, createdAt: tx.now });
      await insertKeys(tx, "create", [minted]);
      return { ...named, limits: limits.map(toLimit), apiKey: minted.secret, apiKeyScopes: scopes };
    }),
);

/** Gives one page, also without a `limit`. The gateway and the wire then add the others, with `allPages`. */
export const listProjects = operation(rpc.listProjects, "projects:manage", "none", async (request, { pools }) => {
  const filter = { includeDeleted: request.includeDeleted, search: checkSearch(request.search) };
  const { rows, nextCursor } = await readPage(
    request,
    (page) => patiently(pools, (sql) => findProjects(sql, filter, page)),
    (project) => project.createdAt,
  );
  const ids = rows.map(({ id }) => id);
  const keyCounts = await countKeys(pools, ids);
  return { projects: rows.map((project) => toProject(project, keyCounts)), nextCursor };
});

export const getProject = operation(rpc.getProject, "projects:manage", "none", async (request, { sql, pools }) => {
  const project = await find(request.slug, (slug) => store.getProject(sql, slug));
  const uses = await readLimitUses(sql, "project", project.id, project.limits);
  return { project: toProject(project, await countKeys(pools, [project.id])), limitsUsed: uses.map(toLimitUse) };
});

type ProjectChanges = Partial<Omit<Project, "limits"> & { limits: LimitChange[] }>;

function changedSettings({ name, limits, updateMask }: UpdateProjectRequest): ProjectChanges {
  const implied = limits.length === 0 ? ["name"] : name ? ["name", "limits"] : ["limits"];
  const settings: ProjectChanges = {};
  for (const path of updateMask?.paths.length ? updateMask.paths : implied) {
    if (path === "name") settings.name = checkName(name);
    else if (path === "limits") settings.limits = checkLimits(limits);
    else throw invalid("update_mask", `${quote(path)} is not name or limits`);
  }
  return settings;
}

export const updateProject = operation(
  rpc.updateProject,
  "projects:manage",
  "change elsewhere",
  async (request, { write, pools }) => {
    const project = await write(async (tx) => {
      const settings = changedSettings(request);
      const before = await find(request.slug, (slug) => store.lockProjectSettings(tx, slug));
      const after = { ...before, ...settings, limits: changeLimits(before.limits, settings.limits) };
      await store.changeProject(tx, before, after);
      return after;
    });
    return { project: toProject(project, await countKeys(pools, [project.id])) };
  },
);

export const deleteProject = operation(
  rpc.deleteProject,
  "projects:manage",
  "change elsewhere",
  async (request, { write, sweep }) => {
    await write(async (tx) => {
      if (request.slug === "default") throw new Failure("failed_precondition", "the default project cannot be deleted");
      const project = await find(request.slug, (slug) => store.holdProject(tx, slug, "change"));
      await store.deleteProject(tx, project, tx.now);
    });
    sweep();
    return {};
  },
);
