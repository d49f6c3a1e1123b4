// The commands that create a signing key, and fetch checkpoints, exports and proofs of the audit log.
import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import type { Command } from "commander";
import {
  type AuditAnchor,
  AuditAnchorSchema,
  GetAuditAnchorStatusResponseSchema,
  VerifyAuditEventResponseSchema,
} from "../../../../gen/strathon/auth/v1/audit_pb.js";
import { when } from "../../../client/display-text.js";
import { invalid, notFound } from "../../../keys/failure.js";
import { checkInteger } from "../../../keys/input.js";
import { quote } from "../../../keys/token.js";
import { MAX_PAGE } from "../../../rpc/paging.js";
import { resolveEventId } from "../../options/resolve-id.js";
import { duration, timestampIn } from "../../options/values.js";
import { fieldColumn, type OutputOptions, printList, printOne, type Views } from "../../output/print.js";
import { note, print } from "../../output/terminal.js";
import { connect, type ProjectOptions, projectCommand } from "../../remote.js";
import { exportPages } from "./sources.js";
import { addVerifyCommand } from "./verify.js";

type Options = OutputOptions & ProjectOptions;

const ANCHOR_VIEWS: Views<AuditAnchor> = {
  piped: ["anchor_at", "event_count", "merkle_root", "signing_key_id"].map((name) =>
    fieldColumn(AuditAnchorSchema, name),
  ),
  terminal: [
    { title: "EVENTS", text: (anchor) => String(anchor.eventCount), kind: "number" },
    { title: "WHEN", text: (anchor) => when(anchor.anchorAt) },
    { title: "SIGNED BY", text: (anchor) => anchor.signingKeyId ?? "-" },
    { title: "ROOT", text: (anchor) => anchor.merkleRoot, kind: "free text" },
  ],
};

async function makeSigningKey(file: string): Promise<void> {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519", {
    privateKeyEncoding: { type: "pkcs8", format: "pem" },
    publicKeyEncoding: { type: "spki", format: "pem" },
  });
  try {
    writeFileSync(file, privateKey, { flag: "wx", mode: 0o600 });
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw invalid(
      quote(file),
      code === "EEXIST" ? "already exists, and was left as it is" : `cannot be written (${code})`,
    );
  }
  note(
    `Wrote the private key to ${file}. Set STRATHON_AUTH_AUDIT_KEY_FILE to that path, and save the public key for \`audit verify\`.`,
  );
  await print(publicKey.trimEnd().split("\n"));
}

async function printCheckpoint(options: Options): Promise<void> {
  const { checkpoint } = await connect(options).audit.getAuditCheckpoint({});
  await print(options.json ? [JSON.stringify({ checkpoint })] : checkpoint.trimEnd().split("\n"));
}

/** What `print` escapes can only be inside a JSON string, so each event keeps its meaning and its hash. */
async function printExport(options: Options): Promise<void> {
  for await (const lines of exportPages(connect(options))) await print(lines);
}

async function printProof(text: string, options: Options): Promise<void> {
  const client = connect(options);
  const proof = await client.audit.verifyAuditEvent({ id: await resolveEventId(client, text) });
  if (proof.error === "event_not_found") throw notFound("audit event");
  if (!proof.valid) process.exitCode = 1;
  await printOne(VerifyAuditEventResponseSchema, proof, options);
}

async function listAnchors({ limit, since, ...options }: Options & { limit?: number; since?: number }): Promise<void> {
  const request = { limit, since: since === undefined ? undefined : timestampIn(-since) };
  const { data } = await connect(options).audit.listAuditAnchors(request);
  await printList(AuditAnchorSchema, [data], ANCHOR_VIEWS, options);
}

async function printStatus(options: Options): Promise<void> {
  await printOne(GetAuditAnchorStatusResponseSchema, await connect(options).audit.getAuditAnchorStatus({}), options);
}

export function addEvidenceCommands(audit: Command): void {
  audit
    .command("keygen <file>")
    .description("write a new private key for signing checkpoints, and print its public key; works offline")
    .action(makeSigningKey);
  projectCommand(
    audit,
    "checkpoint",
    "print the log's latest checkpoint, to store elsewhere for `audit verify`",
  ).action(printCheckpoint);
  projectCommand(audit, "export", "print all sealed events in order, as JSON lines").action(printExport);
  addVerifyCommand(audit);
  projectCommand(audit, "prove <id>", "have the service check one event, and show its inclusion proof").action(
    printProof,
  );
  projectCommand(audit, "anchors", "list the stored checkpoints, newest first")
    .option("--limit <count>", "the maximum number to list (default: 100)", (text) =>
      checkInteger("--limit", text, 1, MAX_PAGE),
    )
    .option("--since <duration>", "only checkpoints from within this time, such as 7d", duration("--since"))
    .action(listAnchors);
  projectCommand(audit, "status", "show when the log was last sealed").action(printStatus);
}
