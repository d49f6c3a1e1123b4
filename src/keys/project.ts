import { type Limit, limitsOrNull } from "./limits.js";
import { formatOptionalTime, formatTime, type Micros } from "./time.js";

export const DEFAULT_PROJECT_ID = "00000000-0000-0000-0000-000000000001";

export interface Project {
  id: string;
  name: string;
  slug: string;
  createdAt: Micros;
  deletedAt: Micros | null;
  limits: Limit[];
  metadata: Record<string, string>;
  suspended: boolean;
}

/** A project by column name, as the audit log shows it. */
export function projectState(project: Project): Record<string, unknown> {
  return {
    id: project.id,
    name: project.name,
    slug: project.slug,
    created_at: formatTime(project.createdAt),
    deleted_at: formatOptionalTime(project.deletedAt),
    limits: limitsOrNull(project.limits),
    metadata: project.metadata,
    suspended: project.suspended,
  };
}
