// The one way from a caller's own project into another.
import type { ISql } from "postgres";
import { invalid, notFound } from "../keys/failure.js";
import { checkText } from "../keys/input.js";
import type { LiveKey } from "../keys/key.js";
import { scopeRefusalOf } from "../keys/verdict.js";
import { findProjectId } from "../store/projects.js";

export function assertAdmin(caller: LiveKey): void {
  const refusal = scopeRefusalOf(caller, ["projects:admin"]);
  if (refusal) throw refusal;
}

/** The id of the project that `field` names. A caller that may not act there does not learn whether it exists. */
export async function actingProjectId(
  sql: ISql,
  caller: LiveKey,
  field: string,
  slugOrId: string,
  includeDeleted = false,
): Promise<string> {
  // Most likely a shell variable that is not set, which must not fall back to the caller's own project.
  if (slugOrId === "") throw invalid(field, "must be a project's slug or id");
  if (slugOrId === caller.projectSlug || slugOrId.toLowerCase() === caller.projectId) return caller.projectId;
  assertAdmin(caller);
  const projectId = await findProjectId(sql, checkText(field, slugOrId), includeDeleted);
  if (projectId === undefined) throw notFound("project");
  return projectId;
}
