import { hash } from "node:crypto";

export const PROJECT = "00000000-0000-0000-0000-000000000001";
export const ADMIN = "stra_dev_local_default_project_do_not_use_in_production";

/** Key number n. It looks random, and both JavaScript and SQL can work it out. */
export const keyOf = (n) => `stra_${hash("sha256", String(n), "base64url")}`;

export const keysUpTo = (count) => Array.from({ length: count }, (_, n) => keyOf(n + 1));

const numbered = (sql, count) => sql`
  generate_series(1, ${count}::int) n,
  concat('stra_', translate(encode(sha256(n::text::bytea), 'base64'), '+/=', '-_')) key`;

/** Stores keys 1 to `count`, each used a day ago. */
export async function fillService(sql, count) {
  await sql`
    insert into strathon_auth.api_keys (id, project_id, name, key_hash, key_prefix, scopes, created_at)
    select gen_random_uuid(), ${PROJECT}::uuid, 'exporter ' || n, sha256(key::bytea), left(key, 12),
      '{traces:write,policies:read}', now() - n * interval '1 s'
    from ${numbered(sql, count)}`;
  await sql`insert into strathon_auth.api_key_usage select id, now() - interval '1 day' from strathon_auth.api_keys order by id`;
  await sql`vacuum analyze`;
}

/** A monthly and a per-second limit that the benchmark does not reach. */
export const planOf = (extra = 0) => [
  { amount: 1_000_000_000 + extra, per: "month" },
  { amount: 1000, per: "second" },
];

/** The same keys, ten to a project. Key n belongs to "tenant-<n modulo the number of projects>". */
export async function fillTenants(sql, count) {
  const projects = count / 10;
  await sql.begin(async (tx) => {
    await tx`
      insert into strathon_auth.projects (id, name, slug)
      select gen_random_uuid(), 'Tenant ' || n, 'tenant-' || n from generate_series(0, ${projects - 1}::int) n`;
    await tx`
      insert into strathon_auth.project_limits
      select id, ${JSON.stringify(planOf())}::text::jsonb from strathon_auth.projects where id <> ${PROJECT}`;
  });
  await sql`
    insert into strathon_auth.api_keys (id, project_id, name, key_hash, key_prefix, scopes, created_at)
    select gen_random_uuid(), p.id, 'exporter ' || n, sha256(key::bytea), left(key, 12),
      '{traces:write,policies:read}', now() - n * interval '1 s'
    from ${numbered(sql, count)}, strathon_auth.projects p where p.slug = 'tenant-' || n % ${projects}::int`;
  await sql`insert into strathon_auth.api_key_usage select id, now() - interval '1 day' from strathon_auth.api_keys order by id`;
  await sql`vacuum analyze`;
}

/** The same keys in a Strathon receiver's table. */
export async function fillReceiver(sql, count) {
  await sql.file(new URL("../test/fixtures/receiver.sql", import.meta.url).pathname);
  await sql`
    insert into public.api_keys (id, project_id, name, key_hash, key_prefix, scopes, created_at, last_used_at)
    select gen_random_uuid(), ${PROJECT}::uuid, 'exporter ' || n, encode(sha256(key::bytea), 'hex'),
      left(key, 12), '{traces:write,policies:read}', now() - n * interval '1 s', now() - interval '1 day'
    from ${numbered(sql, count)}`;
  await sql`create index on public.api_keys (key_prefix)`;
  await sql`vacuum analyze`;
}

/** Verifies each key once, so that the service has met them all. */
export async function warm({ origin }, keys, batch = 1000) {
  for (let at = 0; at < keys.length; at += batch) {
    const response = await fetch(`${origin}/strathon.auth.v1.ApiKeyService/BatchVerifyKeys`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ requests: keys.slice(at, at + batch).map((key) => ({ key, clientIp: "127.0.0.1" })) }),
    });
    const { results } = await response.json();
    if (!results?.every(({ identity }) => identity)) throw new Error("a stored key was not accepted");
  }
}

/** A management call that must succeed. */
export async function manage({ origin }, method, path, body) {
  const headers = { authorization: `Bearer ${ADMIN}` };
  const response = await fetch(origin + path, { method, headers, body: body && JSON.stringify(body) });
  if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${await response.text()}`);
  return response.status === 204 ? undefined : response.json();
}
