import type { Command } from "commander";
import { type Project, ProjectSchema } from "../../../../gen/strathon/auth/v1/project_pb.js";
import { percentOf, when } from "../../../client/display-text.js";
import { assertProjectsFiltered } from "../../../client/services.js";
import { NEAR_PERCENT, perText } from "../../../keys/limits.js";
import { MAX_PAGE } from "../../../rpc/paging.js";
import { assertSupports } from "../../old-replica.js";
import { fieldColumn, type OutputOptions, printList, type Views } from "../../output/print.js";
import type { Column } from "../../output/table.js";
import { connect, paginate, remoteCommand } from "../../remote.js";

interface Options extends OutputOptions {
  search?: string;
  includeDeleted?: boolean;
  nearLimit?: boolean;
}

/** Shows the fullest of the project's limits, or the later of two that are equally full. */
function planText({ limitsUsed, suspended }: Project): string {
  const fullest = limitsUsed.toSorted((a, b) => percentOf(a) - percentOf(b)).at(-1);
  const use = fullest && `${percentOf(fullest)}% of ${fullest.amount} ${perText(fullest.per)}`;
  return [suspended && "suspended", use].filter(Boolean).join(", ");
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
      // With no title, this column takes no room when no project has a plan.
      { title: "", text: planText, kind: "free text" },
    ],
  };
}

async function listProjects({ search, includeDeleted, nearLimit, json }: Options): Promise<void> {
  const client = connect();
  const onHeader = search ? assertProjectsFiltered : nearLimit ? assertSupports("--near-limit") : undefined;
  // A replica of version 0.2.0 returns the whole list for any page, so skip the projects already printed.
  const printed = new Set<string>();
  const pages = paginate(
    (cursor) =>
      client.projects.listProjects({ search, includeDeleted, nearLimit, limit: MAX_PAGE, cursor }, { onHeader }),
    ({ projects }) => {
      const rest = projects.filter(({ id }) => !printed.has(id));
      for (const { id } of rest) printed.add(id);
      return rest;
    },
  );
  await printList(ProjectSchema, pages, viewsOf(includeDeleted), { json });
}

export function addListProjectsCommand(projects: Command): void {
  remoteCommand(projects, "list", "list projects, newest first")
    .option("--search <text>", "only projects with this in their name or slug, or whose id starts with it")
    .option("--near-limit", `only projects that have used ${NEAR_PERCENT}% of a limit`)
    .option("--include-deleted", "list deleted projects too")
    .action(listProjects);
}
