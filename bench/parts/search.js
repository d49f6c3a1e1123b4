// Finding keys in a project of 100,000, spread among 1,000,000 stored, and finding projects among 50,000.
import assert from "node:assert/strict";
import { ADMIN, keyOf, PROJECT } from "../keys.js";
import { median, printTable } from "../stats.js";

const MINTER = "00000000-0000-0000-0000-000000000010";

async function spread(sql) {
  await sql`
    insert into strathon_auth.projects (id, name, slug) select md5(n::text)::uuid, 'tenant', 'tenant-' || n from generate_series(1, 9) n`;
  await sql`update strathon_auth.api_keys set project_id = case when name like '%0' then project_id else md5(right(name, 1))::uuid end`;
  await sql`
    insert into strathon_auth.audit_events (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id)
    select project_id, 'api_key.create', 'api_key', case when project_id = ${PROJECT} then ${MINTER} else project_id::text end,
      'n', 'api_key', id
    from strathon_auth.api_keys`;
  await sql`vacuum full strathon_auth.api_keys`;
  await sql`vacuum analyze`;
  await sql`checkpoint`;
}

/** Times one call, and the slowest verification while it ran. */
async function besideVerifying(origin, path, init) {
  const authorization = `Bearer ${ADMIN}`;
  async function timed(target, { headers, ...options } = {}) {
    const sentAt = performance.now();
    const response = await fetch(origin + target, { ...options, headers: { authorization, ...headers } });
    await response.body.pipeTo(new WritableStream());
    assert.equal(response.status, 200, target);
    return performance.now() - sentAt;
  }
  let isDone = false;
  const call = timed(path, init).finally(() => {
    isDone = true;
  });
  let slowest = 0;
  while (!isDone) slowest = Math.max(slowest, await timed("/v1/verify"));
  return [await call, slowest].map((ms) => ms.toFixed(0));
}

async function searchProjects(stage) {
  const database = await stage.storeKeys("projects", 1);
  await stage.withSql(database, async (sql) => {
    await sql`
      insert into strathon_auth.projects (id, name, slug)
      select gen_random_uuid(), 'Tenant ' || n, 'tenant-' || n from generate_series(1, 50000) n`;
    await sql`vacuum analyze`;
  });
  const { origin } = await stage.service(database);
  const rpc = (type, body) => [
    "/strathon.auth.v1.ProjectService/ListProjects",
    { method: "POST", headers: { "content-type": `application/${type}` }, body },
  ];
  const rows = [];
  for (const [name, path, init] of [
    ["all, over REST", "/v1/projects"],
    ["all, in protobuf", ...rpc("proto", "")],
    ["all, in Connect JSON", ...rpc("json", "{}")],
    ["a page of 100", "/v1/projects?limit=100"],
    ["search, none matches", "/v1/projects?limit=100&search=nobody"],
  ]) {
    rows.push([name, ...(await besideVerifying(origin, path, init))]);
  }
  printTable(["50,000 projects", "ms", "Slowest verification meanwhile, ms"], rows);
}

export async function search(stage) {
  const database = await stage.storeKeys("search", 1_000_000);
  await stage.withSql(database, spread);
  const { origin } = await stage.service(database);
  const list = (query) => [`/v1/api_keys?limit=100&${query}`];
  const rows = [];
  for (const [name, found, path, key] of [
    ["search, many match", 100, ...list("search=EXPORTER")],
    ["search, the oldest key matches", 1, ...list("search=er 1000000")],
    ["search, none matches", 0, ...list("search=exporter x")],
    ["search by prefix", 1, ...list(`search=${keyOf(500_000).slice(0, 12)}`)],
    ["expires_before, none matches", 0, ...list("expires_before=2999-01-01")],
    ["unused_since, none matches", 0, ...list("unused_since=2000-01-01")],
    ["created_by, all match", 100, ...list(`created_by=${MINTER}`)],
    ["created_by, none matches", 0, ...list(`created_by=${PROJECT}`)],
    ["identify", 1, "/v1/api_keys/identify", keyOf(7)],
    ["identify, unknown", 0, "/v1/api_keys/identify", keyOf(0)],
    ["all projects, with their counts", 10, "/v1/projects"],
  ]) {
    const samples = [];
    // Postgres may change its plan after the fifth.
    for (let n = 0; n < 11; n++) {
      const sentAt = performance.now();
      const headers = { authorization: `Bearer ${ADMIN}` };
      const response = await fetch(origin + path, {
        headers,
        ...(key && { method: "POST", body: JSON.stringify({ key }) }),
      });
      const body = await response.json();
      samples.push(performance.now() - sentAt);
      assert.equal(response.status, key && !found ? 404 : 200, name);
      assert.equal((body.api_keys ?? body.data)?.length ?? (body.id ? 1 : 0), found, name);
    }
    rows.push([name, median(samples).toFixed(0), Math.max(...samples).toFixed(0)]);
  }
  printTable(["Call", "Median ms", "Slowest ms"], rows);
  await searchProjects(stage);
}
