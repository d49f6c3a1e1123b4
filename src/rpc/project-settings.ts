// Validates the fields of an UpdateProject request, and turns them into a project's settings.
import type { UpdateProjectRequest } from "../../gen/strathon/auth/v1/project_pb.js";
import { invalid } from "../keys/failure.js";
import { checkMetadata, checkName } from "../keys/input.js";
import { checkLimits, type LimitChange } from "../keys/limits.js";
import type { Project } from "../keys/project.js";
import { quote } from "../keys/token.js";

type ProjectChanges = Partial<Pick<Project, "name" | "metadata" | "suspended"> & { limits: LimitChange[] }>;

/**
 * Without an update mask, the fields that are not empty are changed. If all are empty, the request fails on its empty
 * name.
 */
function pathsToChange({ name, limits, metadata, suspended, updateMask }: UpdateProjectRequest): string[] {
  if (updateMask?.paths.length) return updateMask.paths;
  const paths = [];
  if (name) paths.push("name");
  if (limits.length > 0) paths.push("limits");
  if (Object.keys(metadata).length > 0) paths.push("metadata");
  if (suspended !== undefined) paths.push("suspended");
  return paths.length > 0 ? paths : ["name"];
}

/**
 * Requires an explicit value, so that a client which sends null for its unset fields cannot lift a suspension by
 * accident.
 */
function checkSuspended(suspended: boolean | undefined): boolean {
  if (suspended === undefined) throw invalid("suspended", "must be true or false");
  return suspended;
}

export function changedSettings(request: UpdateProjectRequest): ProjectChanges {
  const settings: ProjectChanges = {};
  for (const path of pathsToChange(request)) {
    if (path === "name") settings.name = checkName(request.name);
    else if (path === "limits") settings.limits = checkLimits(request.limits);
    else if (path === "metadata") settings.metadata = checkMetadata(request.metadata);
    else if (path === "suspended") settings.suspended = checkSuspended(request.suspended);
    else throw invalid("update_mask", `${quote(path)} is not name, limits, metadata or suspended`);
  }
  return settings;
}
