import type { Command } from "commander";
import {
  CreateProjectResponseSchema,
  GetProjectResponseSchema,
  type Project,
  ProjectSchema,
  UpdateProjectResponseSchema,
} from "../../gen/strathon/auth/v1/project_pb.js";
import { assertProjectsFiltered } from "../client/services.js";
import { when } from "../client/words.js";
import { invalid } from "../keys/failure.js";
import { MAX_PAGE } from "../rpc/paging.js";
import { clearLimitsOption, type LimitOptions, withLimits } from "./limits.js";
import { list, maskOf } from "./options.js";
import { fieldColumn, type OutputOptions, printList, printOne, printSecret, type Views } from "./output.js";
import { connect, pagesOf, remoteCommand } from "./remote.js";
import type { Column } from "./table.js";
import { confirm, note, print } from "./terminal.js";

interface SettingsOptions extends LimitOptions, OutputOptions {
  name?: string;
}

interface ListOptions extends OutputOptions {
  search?: string;
  includeDeleted?: boolean;
}

function viewsOf(includeDeleted = false): Views<Project> {
  const fields = ["id", "slug", "created_at", ...(includeDeleted ? ["deleted_at"] : []), "name"];
  const deleted: Column<Project> = { title: "DELETED", text: ({ deletedAt }) => (deletedAt ? when(deletedAt) : "-") };
  return {
    piped: fields.map((name) => fieldColumn(ProjectSchema, name)),
    terminal: [
      { title: "NAME", text: ({ name }) => name, kind: "free text" },
      { title: "SLUG", text: ({ slug }) => slug, kind: "free text" },
      { title: "KEYS", text: ({ resourceCounts }) => String(resourceCounts?.apiKeys ?? "-"), kind: "number" },
      { title: "CREATED", text: ({ createdAt }) => when(createdAt) },
      ...(includeDeleted ? [deleted] : []),
    ],
  };
}

async function createProject(options: SettingsOptions & { slug: string; scope?: string[] }): Promise<void> {
  const { name, slug, scope: apiKeyScopes, limit: limits } = options;
  const created = await connect().projects.createProject({ name, slug, apiKeyScopes, limits });
  await printSecret(CreateProjectResponseSchema, created, created.apiKey, `Created project ${created.id}.`, options);
}

async function listProjects({ search, includeDeleted, json }: ListOptions): Promise<void> {
  const client = connect();
  const onHeader = search ? assertProjectsFiltered : undefined;
  // A replica of 0.2.0 answers any page with the whole list, of which only the rest is wanted.
  const printed = new Set<string>();
  const pages = pagesOf(
    (cursor) => client.projects.listProjects({ search, includeDeleted, limit: MAX_PAGE, cursor }, { onHeader }),
    ({ projects }) => {
      const rest = projects.filter(({ id }) => !printed.has(id));
      for (const { id } of rest) printed.add(id);
      return rest;
    },
  );
  await printList(ProjectSchema, pages, viewsOf(includeDeleted), { json });
}

async function updateProject(slug: string, { name, limit: limits, clearLimits, json }: SettingsOptions): Promise<void> {
  const updateMask = maskOf({ name, limits: limits ?? clearLimits });
  if (updateMask.paths.length === 0) throw invalid("nothing to change", "give --name, --limit or --clear-limits");
  const updated = await connect().projects.updateProject({ slug, name, limits, updateMask });
  await printOne(UpdateProjectResponseSchema, updated, { json });
}

export function addProjectCommands(program: Command): void {
  const projects = program.command("projects").description("manage projects; needs projects:manage");
  const command = (usage: string, description: string): Command => remoteCommand(projects, usage, description);

  withLimits(command("create", "create a project and print its first key alone on stdout"))
    .requiredOption("--name <name>", "for people")
    .requiredOption("--slug <slug>", "3 to 64 of a-z, 0-9 and -; it never changes")
    .option("--scope <scope>", "repeatable: a scope of the first key", list)
    .action(createProject);

  command("list", "list projects, newest first")
    .option("--search <text>", "only projects with this in their name or slug, or whose id starts with it")
    .option("--include-deleted", "list deleted projects too")
    .action(listProjects);

  command("get <slug>", "show one project").action(async (slug: string, options: OutputOptions) =>
    printOne(GetProjectResponseSchema, await connect().projects.getProject({ slug }), options),
  );

  withLimits(command("update <slug>", "change a project; --limit replaces all its limits"))
    .option("--name <name>", "the new name")
    .addOption(clearLimitsOption())
    .action(updateProject);

  command("delete <slug>", "delete a project and revoke all its keys")
    .option("-y, --yes", "do not ask")
    .action(async (slug: string, options: OutputOptions & { yes?: boolean }) => {
      const client = connect();
      await confirm(() => `Delete project ${slug} and revoke all its keys? This cannot be undone.`, options);
      await client.projects.deleteProject({ slug });
      if (options.json) await print([JSON.stringify({ slug, deleted: true })]);
      else note(`Deleted project ${slug}.`);
    });
}
