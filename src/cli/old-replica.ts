// Detects replicas of version 0.2.0, which ignore RPC fields and headers that they do not know, and report success.
import { Code, ConnectError } from "@connectrpc/connect";
import type { ManagementClient } from "../client/management.js";
import { isOldReplica } from "../client/services.js";

/** An old replica answers a call that it lacks with a plain 404, just as a wrong endpoint does. */
export const UNKNOWN_CALL_ADVICE = "Check STRATHON_ENDPOINT, and upgrade any replica of version 0.2.0 or older";

export function oldReplicaError(problem: string): ConnectError {
  return new ConnectError(
    `a replica of version 0.2.0 or older answered, ${problem}. Upgrade it`,
    Code.FailedPrecondition,
  );
}

/** Returns an `onHeader` callback that fails a read if the replica that answered is too old to support this flag. */
export function assertSupports(flag: string): (responseHeader: Headers) => void {
  return (responseHeader) => {
    if (isOldReplica(responseHeader)) throw oldReplicaError(`which does not support ${flag}`);
  };
}

export interface ReplicaCheck {
  /** Pass this as an option of the call that makes the change. */
  onHeader(responseHeader: Headers): void;
  /** Call this afterwards. A new secret must be printed first, because it cannot be shown again. */
  assertApplied(): void;
}

/**
 * Guards a change that uses flags which an old replica ignores. It probes the service first, so that usually nothing is
 * changed. A load balancer may still send the change itself to an old replica, so that response is checked too.
 */
export async function checkReplica(client: ManagementClient, flags: Record<string, unknown>): Promise<ReplicaCheck> {
  const given = Object.keys(flags).filter((flag) => flags[flag] !== undefined);
  if (given.length === 0) return { onHeader() {}, assertApplied() {} };
  const names = given.join(" and ");
  // An old replica lacks this call. Any other failure is left for the change itself to report.
  await client.projects.getOwnProject({}).catch((error: unknown) => {
    if (ConnectError.from(error).code !== Code.Unimplemented) return;
    throw new Error(`the service does not support ${names}, so nothing was changed. ${UNKNOWN_CALL_ADVICE}`);
  });
  let wasIgnored = false;
  return {
    onHeader(responseHeader) {
      wasIgnored = isOldReplica(responseHeader);
    },
    assertApplied() {
      if (wasIgnored) throw oldReplicaError(`which ignored ${names} but made the rest of the change`);
    },
  };
}
