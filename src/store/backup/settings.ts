import type { ISql } from "postgres";

/**
 * Overrides, for one transaction, the server's and the role's defaults that could cut a long copy short, round its
 * numbers or hide its rows. It uses no `select`, which would fix the transaction's snapshot.
 */
export async function useCopySettings(sql: ISql): Promise<void> {
  await sql`
    set local statement_timeout = 0;
    set local lock_timeout = 0;
    set local idle_in_transaction_session_timeout = 0;
    set local extra_float_digits = 3;
    set local intervalstyle = postgres;
    set local array_nulls = on;
    set local row_security = off`.simple();
  // Postgres 17 added this one.
  const [{ serverVersionNum }] = await sql<[{ serverVersionNum: string }]>`show server_version_num`;
  if (Number(serverVersionNum) >= 170_000) await sql`set local transaction_timeout = 0`;
}
