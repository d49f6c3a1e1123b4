import { type Command, Option } from "commander";
import {
  CreateProjectResponseSchema,
  GetOwnProjectResponseSchema,
  GetProjectResponseSchema,
  UpdateProjectResponseSchema,
} from "../../../../gen/strathon/auth/v1/project_pb.js";
import { invalid } from "../../../keys/failure.js";
import { checkReplica } from "../../old-replica.js";
import { type AdjustOptions, adjustLimit, type LimitOwner, withAdjustment } from "../../options/adjust.js";
import { etagOption, type GetOptions, ifMatchHeaders, ifMatchOption, printOneOrEtag } from "../../options/etag.js";
import { clearLimitsOption, withLimits } from "../../options/limits.js";
import {
  limitsForUpdate,
  type ScheduleOptions,
  scheduledLimits,
  scheduleFlags,
  withClearSchedule,
  withSchedule,
} from "../../options/schedule.js";
import { list, type MetadataOptions, metadataOf, pairs, updateMaskOf } from "../../options/values.js";
import { type OutputOptions, printOne, printSecret } from "../../output/print.js";
import { confirm, note, print } from "../../output/terminal.js";
import { connect, remoteCommand } from "../../remote.js";
import { addListProjectsCommand } from "./list.js";

interface SettingsOptions extends ScheduleOptions, MetadataOptions, OutputOptions {
  name?: string;
  ifMatch?: string;
}

function withSettings(command: Command): Command {
  return withSchedule(withLimits(command)).option(
    "--metadata <name=value>",
    "a metadata entry, readable by anyone who has one of the project's keys (repeatable)",
    pairs("--metadata"),
  );
}

async function createProject(options: SettingsOptions & { slug: string; scope?: string[] }): Promise<void> {
  const { name, slug, scope: apiKeyScopes } = options;
  const [limits, metadata] = [scheduledLimits(options), metadataOf(options)];
  const client = connect();
  const { onHeader, assertApplied } = await checkReplica(client, { ...scheduleFlags(options), "--metadata": metadata });
  const created = await client.projects.createProject({ name, slug, apiKeyScopes, limits, metadata }, { onHeader });
  await printSecret(CreateProjectResponseSchema, created, created.apiKey, `Created project ${created.id}.`, options);
  assertApplied();
}

async function updateProject(slug: string, options: SettingsOptions): Promise<void> {
  const { name, clearLimits, clearMetadata, ifMatch } = options;
  const metadata = metadataOf(options);
  const client = connect();
  const { limits, etag } = await limitsForUpdate(options, async () => {
    const { project, etag } = await client.projects.getProject({ slug });
    return { limits: project?.limits, etag };
  });
  const updateMask = updateMaskOf({ name, limits: limits ?? clearLimits, metadata: metadata ?? clearMetadata });
  if (updateMask.paths.length === 0) {
    throw invalid("nothing to change", "give --name, --limit or --clear-limits, or another flag from --help");
  }
  const { onHeader, assertApplied } = await checkReplica(client, {
    ...scheduleFlags(options),
    "--metadata": metadata,
    "--clear-metadata": clearMetadata,
    "--if-match": ifMatch,
  });
  const request = { slug, name, limits, metadata, updateMask };
  const updated = await client.projects.updateProject(request, { headers: ifMatchHeaders(etag), onHeader });
  assertApplied();
  await printOne(UpdateProjectResponseSchema, updated, options);
}

async function setSuspended(slug: string, suspended: boolean, options: OutputOptions): Promise<void> {
  const client = connect();
  const { onHeader, assertApplied } = await checkReplica(client, { suspension: suspended });
  const updated = await client.projects.updateProject(
    { slug, suspended, updateMask: updateMaskOf({ suspended }) },
    { onHeader },
  );
  assertApplied();
  if (options.json) await printOne(UpdateProjectResponseSchema, updated, options);
  else note(`${suspended ? "Suspended" : "Resumed"} project ${slug}.`);
}

function adjustProject(slug: string, per: string, options: AdjustOptions): Promise<void> {
  const { projects } = connect();
  const owner: LimitOwner = {
    id: slug,
    read: () => projects.getProject({ slug }),
    adjust: (request, call) => projects.adjustProjectLimit({ slug, ...request }, call),
  };
  return adjustLimit(owner, per, options);
}

export function addProjectCommands(program: Command): void {
  const projects = program
    .command("projects")
    .description("manage projects; every subcommand except `own` needs projects:manage");
  const command = (usage: string, description: string): Command => remoteCommand(projects, usage, description);

  withSettings(command("create", "create a project with a first key; stdout gets only that key"))
    .requiredOption("--name <name>", "the project's display name")
    .requiredOption("--slug <slug>", "the project's permanent identifier: 3 to 64 characters from a-z, 0-9 and -")
    .option("--scope <scope>", "a scope to grant to the first key (repeatable)", list)
    .action(createProject);

  addListProjectsCommand(projects);

  command("get <slug>", "show one project")
    .addOption(etagOption())
    .action(async (slug: string, options: GetOptions) =>
      printOneOrEtag(GetProjectResponseSchema, await connect().projects.getProject({ slug }), options),
    );

  command("own", "show your key's own project and what it has used; needs api_keys:read").action(
    async (options: OutputOptions) =>
      printOne(GetOwnProjectResponseSchema, await connect().projects.getOwnProject({}), options),
  );

  withClearSchedule(withSettings(command("update <slug>", "change a project; --limit replaces all its limits")))
    .option("--name <name>", "the new name")
    .addOption(clearLimitsOption())
    .addOption(new Option("--clear-metadata", "clear the metadata").conflicts("metadata"))
    .addOption(ifMatchOption())
    .action(updateProject);

  withAdjustment(
    command("adjust <slug> <per>", "top up, refund or reset a limit; <per> says which, such as month or total"),
  ).action(adjustProject);

  command("suspend <slug>", "refuse all the project's keys until it is resumed").action(
    (slug: string, options: OutputOptions) => setSuspended(slug, true, options),
  );
  command("resume <slug>", "accept a suspended project's keys again").action((slug: string, options: OutputOptions) =>
    setSuspended(slug, false, options),
  );

  command("delete <slug>", "delete a project and revoke all its keys")
    .option("-y, --yes", "skip the confirmation")
    .action(async (slug: string, options: OutputOptions & { yes?: boolean }) => {
      const client = connect();
      await confirm(() => `Delete project ${slug} and revoke all its keys? This cannot be undone.`, options);
      await client.projects.deleteProject({ slug });
      if (options.json) await print([JSON.stringify({ slug, deleted: true })]);
      else note(`Deleted project ${slug}.`);
    });
}
