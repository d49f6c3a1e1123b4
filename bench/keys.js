import { hash } from "node:crypto";

/** Key number n. It looks random, and both JavaScript and SQL can work it out. */
export const keyOf = (n) => `stra_${hash("sha256", String(n), "base64url")}`;

export const keysUpTo = (count) => Array.from({ length: count }, (_, n) => keyOf(n + 1));

/** Fills a Strathon receiver's table with keys 1 to `count`. */
export async function fillReceiver(sql, count) {
  await sql.file(new URL("../test/fixtures/receiver.sql", import.meta.url).pathname);
  await sql`
    insert into public.api_keys (id, project_id, name, key_hash, key_prefix, scopes, created_at, last_used_at)
    select gen_random_uuid(), '00000000-0000-0000-0000-000000000001', 'bench key', encode(sha256(key::bytea), 'hex'),
      left(key, 12), '{traces:write,policies:read}', now() - n * interval '1 s', now() - interval '1 day'
    from generate_series(1, ${count}::int) n,
      concat('stra_', translate(encode(sha256(n::text::bytea), 'base64'), '+/=', '-_')) key`;
  await sql`create index on public.api_keys (key_prefix)`;
  await sql`vacuum analyze`;
}
