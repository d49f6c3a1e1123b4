// Each sealed event's number, and the hashes that are stored with it.
import type { ISql } from "postgres";
import type { Checkpoint } from "./checkpoints.js";

export interface Seal {
  projectId: string;
  sequenceNo: number;
  eventId: string;
  /** The leaf's hash, and then those of the subtrees that it completes. */
  hashes: Buffer;
}

type SealId = Pick<Seal, "projectId" | "sequenceNo">;

/**
 * Takes the larger of the last seal's number and the last checkpoint's size, so that no number is ever used twice. The
 * two are equal unless rows were removed by hand.
 */
export function readTreeSizes(sql: ISql, projectIds: string[]): Promise<{ id: string; size: number }[]> {
  return sql<{ id: string; size: number }[]>`
    select id, greatest(0,
      (select max(sequence_no) from strathon_auth.audit_seals where project_id = p.id),
      (select max(size) from strathon_auth.audit_checkpoints where project_id = p.id))::float8 as size
    from unnest(${projectIds}::uuid[]) p (id)`;
}

export function readSealHashes(sql: ISql, ids: SealId[]): Promise<(SealId & Pick<Seal, "hashes">)[]> {
  return sql<Seal[]>`
    select p.project_id, p.sequence_no::float8, s.hashes
    from unnest(${ids.map(({ projectId }) => projectId)}::uuid[], ${ids.map(({ sequenceNo }) => sequenceNo)}::bigint[])
      p (project_id, sequence_no),
      lateral (select hashes from strathon_auth.audit_seals where (project_id, sequence_no) = (p.project_id, p.sequence_no) limit 1) s`;
}

/** The seals get their positions in the order given. */
export async function saveSeals(sql: ISql, seals: Seal[], checkpoints: Checkpoint[]): Promise<void> {
  const sealRows = seals.map((seal) => ({ ...seal, hashes: seal.hashes.toString("hex") }));
  const checkpointRows = checkpoints.map((checkpoint) => ({ ...checkpoint, root: checkpoint.root.toString("hex") }));
  await sql`
    with sealed as (
      insert into strathon_auth.audit_seals (project_id, sequence_no, event_id, hashes)
      select "projectId", "sequenceNo", "eventId", decode(hashes, 'hex')
      from json_to_recordset(${JSON.stringify(sealRows)}::text::json) s ("projectId" uuid, "sequenceNo" bigint, "eventId" uuid, hashes text)
    )
    insert into strathon_auth.audit_checkpoints (project_id, size, root)
    select "projectId", size, decode(root, 'hex')
    from json_to_recordset(${JSON.stringify(checkpointRows)}::text::json) c ("projectId" uuid, size bigint, root text)`;
}
