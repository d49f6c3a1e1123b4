// The RPCs that let a caller verify the audit log: checkpoints, proofs and the export.
import { AuditService } from "../../gen/strathon/auth/v1/audit_pb.js";
import { checkpointText, signedNote } from "../audit/checkpoint.js";
import { leafHashOf, toEventJson } from "../audit/event.js";
import { signLatest } from "../audit/signing.js";
import { latestCheckpoint, proveInclusion } from "../audit/stored-tree.js";
import { Failure } from "../keys/failure.js";
import { checkId, checkInteger } from "../keys/input.js";
import { findLatestCheckpoint, listCheckpoints } from "../store/audit/checkpoints.js";
import { getEvent, listSealedEvents } from "../store/audit/events.js";
import { auditRead } from "./audit-read.js";
import { checkLimit } from "./paging.js";
import { checkTimestamp, toTimestamp } from "./timestamps.js";

const rpc = AuditService.method;
const NOT_SEALED_YET = new Failure("unavailable", "the event is not sealed yet, try again");

const hex = (bytes: Buffer | null): string | undefined => bytes?.toString("hex");

export const getAuditCheckpoint = auditRead(rpc.getAuditCheckpoint, async (_, { query, projectId, auditKey }) => {
  if (!auditKey) return { checkpoint: checkpointText(await query((sql) => latestCheckpoint(sql, projectId))) };
  const signed = await query((sql) => signLatest(sql, projectId, auditKey));
  return { checkpoint: signedNote(signed, signed.keyId, signed.signature) };
});

export const listAuditAnchors = auditRead(rpc.listAuditAnchors, async (request, { query, projectId, auditKey }) => {
  const [since, limit] = [checkTimestamp("since", request.since), checkLimit(request)];
  // List the checkpoints even if the replica refuses to sign the log, because that is when someone needs to inspect
  // them.
  await (auditKey && query((sql) => signLatest(sql, projectId, auditKey)))?.catch((error: unknown) => {
    if (!(error instanceof Failure)) throw error;
  });
  const checkpoints = await query((sql) => listCheckpoints(sql, projectId, since, limit));
  return {
    data: checkpoints.map(({ createdAt, size, lastLeaf, root, signature, keyId }) => ({
      anchorAt: toTimestamp(createdAt),
      lastSequence: BigInt(size),
      lastRowHash: hex(lastLeaf),
      merkleRoot: hex(root),
      eventCount: BigInt(size),
      signature: hex(signature),
      signingKeyId: hex(keyId),
    })),
  };
});

export const getAuditAnchorStatus = auditRead(rpc.getAuditAnchorStatus, async (_, { query, projectId }) => {
  const latest = await query((sql) => findLatestCheckpoint(sql, projectId));
  return { anchored: latest !== undefined, latestAt: toTimestamp(latest?.createdAt ?? null) };
});

export const verifyAuditEvent = auditRead(rpc.verifyAuditEvent, async ({ id }, { query, projectId }) => {
  const eventId = checkId(id);
  const event = await query((sql) => getEvent(sql, projectId, eventId));
  if (!event) return { valid: false, eventId, error: "event_not_found" };
  const { sequenceNo } = event;
  if (sequenceNo === null) throw NOT_SEALED_YET;
  const leaf = leafHashOf(toEventJson(event));
  const checkpoint = await query((sql) => latestCheckpoint(sql, projectId));
  const { hashes, holds } = await query((sql) => proveInclusion(sql, checkpoint, sequenceNo, leaf));
  return {
    valid: holds,
    eventId,
    sequenceNo: BigInt(sequenceNo),
    error: holds ? undefined : "hash_mismatch",
    leafHash: hex(leaf),
    treeSize: BigInt(checkpoint.size),
    merkleRoot: hex(checkpoint.root),
    proof: hashes.map((hash) => hash.toString("hex")),
  };
});

export const exportAuditEvents = auditRead(rpc.exportAuditEvents, async (request, { query, projectId }) => {
  const after = checkInteger("cursor", request.cursor || "0", 0, Number.MAX_SAFE_INTEGER);
  const limit = checkLimit(request);
  const events = await query((sql) => listSealedEvents(sql, projectId, after, limit));
  return {
    lines: events.map((event) => JSON.stringify(toEventJson(event))),
    nextCursor: events[limit - 1]?.sequenceNo?.toString(),
  };
});
