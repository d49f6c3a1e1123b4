import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { type ProjectSchema, ProjectService } from "../../gen/strathon/auth/v1/project_pb.js";
import { scopesForNewKey } from "../keys/escalation.js";
import { Failure, notFound } from "../keys/failure.js";
import { checkName, checkSlug, checkText } from "../keys/input.js";
import { newKey } from "../keys/key.js";
import type { Project } from "../keys/project.js";
import { insertKeys } from "../store/keys.js";
import * as store from "../store/projects.js";
import { operation } from "./operation.js";
import { toTimestamp } from "./timestamps.js";

const rpc = ProjectService.method;

function toProject(project: Project): MessageInitShape<typeof ProjectSchema> {
  return { ...project, createdAt: toTimestamp(project.createdAt), deletedAt: toTimestamp(project.deletedAt) };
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
      const scopes = scopesForNewKey("api_key_scopes", request.apiKeyScopes, caller, defaultScopes);
      if (!(await store.insertProject(tx, "create", { ...named, createdAt: tx.now, deletedAt: null }))) {
        throw new Failure("already_exists", `slug: "${named.slug}" is taken`);
      }
      const minted = newKey({ projectId: named.id, name: "first key", scopes, createdAt: tx.now });
      await insertKeys(tx, "create", [minted]);
      return { ...named, apiKey: minted.secret, apiKeyScopes: scopes };
    }),
);

export const listProjects = operation(
  rpc.listProjects,
  "projects:manage",
  "none",
  async ({ includeDeleted }, { sql }) => ({
    projects: (await store.listProjects(sql, includeDeleted)).map(toProject),
  }),
);

export const getProject = operation(rpc.getProject, "projects:manage", "none", async (request, { sql }) => ({
  project: toProject(await find(request.slug, (slug) => store.getProject(sql, slug))),
}));

export const updateProject = operation(rpc.updateProject, "projects:manage", "none", (request, { write }) =>
  write(async (tx) => {
    const name = checkName(request.name);
    const project = await find(request.slug, (slug) => store.holdProject(tx, slug, "add"));
    return { project: toProject(await store.renameProject(tx, project, name)) };
  }),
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
