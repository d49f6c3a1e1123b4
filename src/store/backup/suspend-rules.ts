// A backup already holds whatever the triggers did, so they must not fire again while it is loaded. The usual switch,
// session_replication_role, needs a superuser and does not stop triggers that are enabled always.
import type { ISql } from "postgres";

interface Switch {
  off: string;
  on: string;
}

/** Postgres writes the statements from its own catalogue. */
function listSwitches(sql: ISql): Promise<Switch[]> {
  return sql<Switch[]>`
    select format('alter table %s disable trigger %I', tgrelid::regclass, tgname) as off,
      format('alter table %s enable %s trigger %I', tgrelid::regclass,
        case tgenabled when 'A' then 'always' when 'R' then 'replica' end, tgname) as on
    from pg_trigger join pg_class c on c.oid = tgrelid
    where relnamespace = 'strathon_auth'::regnamespace and not tgisinternal and tgenabled <> 'D'
    union all
    select format('alter table %s drop constraint %I', conrelid::regclass, conname),
      format('alter table %s add constraint %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid))
    from pg_constraint where connamespace = 'strathon_auth'::regnamespace and contype = 'f'`;
}

/**
 * Runs `load` with no triggers or foreign keys, so tables can be filled in any order. Adding the foreign keys back checks
 * every row. If `load` fails, it is the transaction's rollback that undoes this.
 */
export async function withRulesSuspended<T>(sql: ISql, load: () => Promise<T>): Promise<T> {
  const switches = await listSwitches(sql);
  for (const { off } of switches) await sql.unsafe(off);
  const result = await load();
  for (const { on } of switches) await sql.unsafe(on);
  return result;
}
