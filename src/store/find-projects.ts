import type { ISql } from "postgres";
import type { Project } from "../keys/project.js";
import { isNearLimit } from "./near-limit.js";
import { newestFirst, type Page } from "./page.js";
import { projects } from "./projects.js";
import { matchesSearch } from "./search.js";

export interface ProjectFilter {
  includeDeleted: boolean;
  search: string;
  nearLimit: boolean;
}

export function findProjects(
  sql: ISql,
  { includeDeleted, search, nearLimit }: ProjectFilter,
  page: Page,
): Promise<Project[]> {
  const conditions = [includeDeleted ? sql`true` : sql`deleted_at is null`];
  if (search) conditions.push(matchesSearch(sql, ["name", "slug"], search));
  if (nearLimit) {
    conditions.push(sql`(
      select ${isNearLimit(sql, sql`l.project_id`, sql`l.limits`)} from strathon_auth.project_limits l where l.project_id = p.id)`);
  }
  return sql<Project[]>`${projects(sql)} where ${sql`and`.join(conditions)} ${newestFirst(sql, "created_at", page)}`;
}
