// `audit verify`. It exits with 1 only if it found a problem in the log, never because it could not read the log.
import { Code, ConnectError } from "@connectrpc/connect";
import { SingleBar } from "cli-progress";
import type { Command } from "commander";
import { readKeyFile } from "../../../audit/key-file.js";
import { type Note, parseCheckpoint, signatureProblem } from "../../../audit/parse-checkpoint.js";
import { Mismatch } from "../../../audit/parse-event.js";
import { type Log, verifyLog } from "../../../audit/verify-log.js";
import type { ManagementClient } from "../../../client/management.js";
import { Failure } from "../../../keys/failure.js";
import { isUuid } from "../../../keys/input.js";
import { assertSupports, UNKNOWN_CALL_ADVICE } from "../../old-replica.js";
import type { OutputOptions } from "../../output/print.js";
import { note, print } from "../../output/terminal.js";
import { connect, type ProjectOptions, projectCommand } from "../../remote.js";
import { exportedLog, liveLog, readCheckpointFile } from "./sources.js";

const LONG_LOG = 10_000;
const LOG_PROGRESS_EVERY_MS = 10_000;
const CALLER_ERRORS = [Code.InvalidArgument, Code.Unauthenticated, Code.PermissionDenied, Code.NotFound];

interface Options extends OutputOptions, ProjectOptions {
  file?: string;
  checkpoint?: string;
  publicKey?: string;
}

interface Verified {
  checkpoint: Note;
  notCovered: number;
}

/** If the service refuses to sign a checkpoint, this returns the Mismatch instead of throwing it. */
async function fetchCheckpoint({ audit }: ManagementClient): Promise<Note | Mismatch> {
  try {
    return parseCheckpoint("the service's checkpoint", (await audit.getAuditCheckpoint({})).checkpoint);
  } catch (error) {
    if (!(error instanceof ConnectError) || error.code !== Code.FailedPrecondition) throw error;
    return new Mismatch(`the service is ${error.rawMessage}`);
  }
}

async function assertNoStray({ audit }: ManagementClient): Promise<void> {
  const { events } = await audit.listAuditEvents(
    { stray: true, limit: 1 },
    { onHeader: assertSupports("stray events") },
  );
  if (!events[0]) return;
  throw new Mismatch(
    `event ${events[0].id} was put into the database outside the sealed log. See \`audit list --stray\``,
  );
}

function assertProject({ projectId }: Note, expected: string): void {
  if (projectId !== expected) throw new Mismatch(`the checkpoint is for project ${projectId}, not for ${expected}`);
}

async function verifyWithProgress(log: Log, checkpoint: Note): Promise<number> {
  const bar = new SingleBar({
    format: "[{bar}] {value}/{total} events, {eta_formatted} left",
    linewrap: true,
    noTTYOutput: true,
    notTTYSchedule: LOG_PROGRESS_EVERY_MS,
  });
  if (checkpoint.size >= LONG_LOG) bar.start(checkpoint.size, 0);
  return verifyLog(log, checkpoint, (done) => bar.update(done)).finally(() => bar.stop());
}

async function check({ file, checkpoint: checkpointFile, publicKey, project }: Options): Promise<Verified> {
  const key = publicKey === undefined ? undefined : readKeyFile("--public-key", publicKey, "public");
  const saved = checkpointFile === undefined ? undefined : await readCheckpointFile(checkpointFile);

  async function against(checkpoint: Note, log: Log): Promise<Verified> {
    const problem = key && signatureProblem(checkpoint, key);
    if (problem) throw new Mismatch(problem);
    return { checkpoint, notCovered: await verifyWithProgress(log, checkpoint) };
  }

  if (saved && file !== undefined) {
    if (project && isUuid(project)) assertProject(saved, project.toLowerCase());
    else if (project) note("--project is not checked, because only the service knows slugs. Give the project's id.");
    return against(saved, exportedLog(file));
  }

  const client = connect({ project });
  const latest = await fetchCheckpoint(client);
  const checkpoint = saved ?? latest;
  if (checkpoint instanceof Mismatch) throw checkpoint;
  if (file !== undefined) return against(checkpoint, exportedLog(file));
  if (!(latest instanceof Mismatch)) assertProject(checkpoint, latest.projectId);
  // Read the log even if the service refused to sign, because that may show where the problem is.
  const verified = await against(checkpoint, liveLog(client)).catch((error: unknown) => {
    if (!(latest instanceof Mismatch)) throw error;
    throw error instanceof Mismatch ? new Mismatch(`${error.message}. Also, ${latest.message}`) : latest;
  });
  if (latest instanceof Mismatch) throw latest;
  await assertNoStray(client);
  return verified;
}

/** Other commands exit with 1 on a broken connection or an old replica. Here that would look like tampering. */
function asUnchecked(thrown: unknown): unknown {
  const { code, rawMessage } = ConnectError.from(thrown);
  if (thrown instanceof Failure || CALLER_ERRORS.includes(code)) return thrown;
  const cause =
    code === Code.Unimplemented
      ? `the service does not support this call. ${UNKNOWN_CALL_ADVICE}`
      : `${rawMessage || "no answer"}. Check STRATHON_ENDPOINT, and try again`;
  return new Failure("unavailable", `the log could not be checked: ${cause}`);
}

function noteWhatIsUnproven({ checkpoint, publicKey }: Options): void {
  if (checkpoint === undefined) {
    note(
      "This used the service's own checkpoint. To detect a log that was rebuilt or cut short, pass one that you saved earlier (--checkpoint).",
    );
  }
  if (publicKey === undefined)
    note("No signature was checked (--public-key), so nothing shows who made the checkpoint.");
}

async function verify(options: Options): Promise<void> {
  const result = await check(options).catch((error: unknown) => {
    if (error instanceof Mismatch) return error;
    throw asUnchecked(error);
  });
  if (result instanceof Mismatch) {
    process.exitCode = 1;
    note(`strathon-auth: the audit log is NOT verified: ${result.message}`);
    if (options.json) await print([JSON.stringify({ valid: false, error: result.message })]);
    return;
  }
  const { projectId, size } = result.checkpoint;
  const isSigned = options.publicKey !== undefined;
  const counts = { covered: size, not_covered: result.notCovered };
  await print([
    options.json
      ? JSON.stringify({ valid: true, project_id: projectId, ...counts, signature_checked: isSigned })
      : `Verified project ${projectId} against ${isSigned ? "a checkpoint that this key signed" : "the checkpoint"}. ` +
        `Events covered: ${size}. Later events, not covered: ${result.notCovered}.`,
  ]);
  noteWhatIsUnproven(options);
}

export function addVerifyCommand(audit: Command): void {
  projectCommand(
    audit,
    "verify",
    "check that no event was changed, removed, moved or inserted; exits with 1 if one was",
  )
    .option("--checkpoint <file>", "a checkpoint that you saved earlier (default: the service's latest)")
    .option("--public-key <file>", "fail unless the checkpoint's signature matches this public key (SPKI PEM)")
    .option("--file <file>", "check this export instead of the live log; with --checkpoint, this works offline")
    .action(verify);
}
