// The plain way to cap a key: one UPDATE for each request, which also finds the key.
import { hash } from "node:crypto";
import { createServer } from "node:http";
import postgres from "postgres";
import { answer, bearer, listen } from "./listen.js";

const sql = postgres(process.env.DATABASE_URL, { max: 10 });

listen(
  createServer(async (request, response) => {
    const key = bearer(request);
    const [row] = await sql`
      update public.api_keys set used = used + 1
      where key_prefix = ${key.slice(0, 12)} and key_hash = ${hash("sha256", key)} and revoked_at is null and used < 1e9
      returning id, project_id, key_prefix, name, scopes, used`;
    answer(response, row ? 200 : 429, JSON.stringify({ ...row }));
  }),
);
