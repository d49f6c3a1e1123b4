// Decides which project a call acts in, when the caller names one with the Strathon-Project header or a field.
import type { ISql } from "postgres";
import { invalid, notFound } from "../keys/failure.js";
import { checkText } from "../keys/input.js";
import type { LiveKey } from "../keys/key.js";
import { assertHasScope } from "../keys/verdict.js";
import { findProjectId } from "../store/projects.js";
import type { WithConnection } from "../store/reader.js";

export function assertAdmin(caller: LiveKey): void {
  assertHasScope(caller, "projects:admin");
}

/**
 * Resolves a project's slug or id, which came from `field`. Any project but the caller's own needs `projects:admin`.
 * That is checked first, so that a caller without it cannot learn whether the project exists.
 */
export async function actingProjectId(
  query: WithConnection<ISql>,
  caller: LiveKey,
  field: string,
  slugOrId: string,
  includeDeleted = false,
): Promise<string> {
  // An empty value most likely comes from an unset shell variable, so it must not default to the caller's own project.
  if (slugOrId === "") throw invalid(field, "must be a project's slug or id");
  if (slugOrId === caller.projectSlug || slugOrId.toLowerCase() === caller.projectId) return caller.projectId;
  assertAdmin(caller);
  const projectId = await query((sql) => findProjectId(sql, checkText(field, slugOrId), includeDeleted));
  if (projectId === undefined) throw notFound("project");
  return projectId;
}
