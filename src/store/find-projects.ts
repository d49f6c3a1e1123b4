import type { ISql } from "postgres";
import type { Project } from "../keys/project.js";
import { newestFirst, type Page } from "./page.js";
import { projects } from "./projects.js";
import { matchesSearch } from "./search.js";

export interface ProjectFilter {
  includeDeleted: boolean;
  search: string;
}

export function findProjects(sql: ISql, { includeDeleted, search }: ProjectFilter, page: Page): Promise<Project[]> {
  const conditions = [includeDeleted ? sql`true` : sql`deleted_at is null`];
  if (search) conditions.push(matchesSearch(sql, ["name", "slug"], search));
  return sql<Project[]>`${projects(sql)} where ${sql`and`.join(conditions)} ${newestFirst(sql, "created_at", page)}`;
}
