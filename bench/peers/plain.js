// The plain design, on a receiver's table: SELECT and UPDATE in a transaction for each request.
import { hash } from "node:crypto";
import { createServer } from "node:http";
import postgres from "postgres";
import { answer, bearer, listen } from "./listen.js";

const pool = postgres(process.env.DATABASE_URL, { max: 10 });

function verify(key) {
  return pool.begin(async (sql) => {
    const rows = await sql`
      select id, project_id, key_prefix, name, scopes, key_hash from public.api_keys
      where key_prefix = ${key.slice(0, 12)} and revoked_at is null`;
    const row = rows.find(({ key_hash }) => key_hash === hash("sha256", key));
    if (row) await sql`update public.api_keys set last_used_at = now() where id = ${row.id}`;
    return row;
  });
}

listen(
  createServer(async (request, response) => {
    const row = await verify(bearer(request));
    answer(response, row ? 200 : 401, JSON.stringify({ ...row, key_hash: undefined }));
  }),
);
