// What a backup covers is read from Postgres's catalogue, so a new migration needs no change here.
import type { Fragment, ISql } from "postgres";
import type { Table } from "./format.js";

/**
 * A restore's own migrations fill these two. Its stamps are therefore new, so no replica or client can take a key that
 * it cached from another database for a current one.
 */
const NOT_COPIED = ["migrations", "stamps"];

export function inSchema(sql: ISql, name: string): Fragment {
  return sql`${sql.identifier("strathon_auth", name)}`;
}

/** A table and its columns, as COPY takes them. */
export function copyTarget(sql: ISql, { name, columns }: Table): Fragment {
  const list = columns.map((column) => sql`${sql.identifier(column)}`).reduce((all, next) => sql`${all}, ${next}`);
  return sql`${inSchema(sql, name)} (${list})`;
}

export async function listTableNames(sql: ISql): Promise<string[]> {
  const rows = await sql<{ name: string }[]>`
    select tablename as name from pg_tables where schemaname = 'strathon_auth' order by 1`;
  return rows.map(({ name }) => name);
}

/** The tables whose rows a backup holds. */
export async function listCopiedTables(sql: ISql): Promise<Table[]> {
  const tables = await sql<Table[]>`
    select relname as name, json_agg(attname order by attnum) as columns
    from pg_class c join pg_attribute on attrelid = c.oid
    where relnamespace = 'strathon_auth'::regnamespace and relkind = 'r'
      and attnum > 0 and not attisdropped and attgenerated = ''
    group by relname order by relname`;
  return tables.filter(({ name }) => !NOT_COPIED.includes(name));
}

export async function listSequenceNames(sql: ISql): Promise<string[]> {
  const rows = await sql<{ name: string }[]>`
    select relname as name from pg_class where relnamespace = 'strathon_auth'::regnamespace and relkind = 'S' order by 1`;
  return rows.map(({ name }) => name);
}
