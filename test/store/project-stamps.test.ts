// A change to a project restamps the shards of its own keys, and misses none of them.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { sweepDeletedProjects } from "../../src/store/deleted-projects.js";
import { readStamps } from "../../src/store/stamps.js";
import { blocked, connectAsService, connectTo, holdTransaction, insertBulkKeys } from "../support/database.js";
import { DEFAULT_PROJECT, randomKey, startService } from "../support/service.js";

const LEASE_MS = 500;
const AS_REPLICA = "set local session_replication_role = replica;";
const PLAN = [{ amount: 1000, per: "total" }];
let service = null;
let pool = null;

beforeAll(async () => {
  service = await startService();
  pool = await connectAsService(service.url);
});

async function projectWithPlan(on = service) {
  const body = { name: "n", slug: `p-${randomUUID()}`, limits: PLAN, api_key_scopes: ["*"] };
  return (await on.rest("POST", "/v1/projects", body)).json;
}

const insertKey = (key, projectId, revokedAt = "null") => `
  insert into strathon_auth.api_keys (id, project_id, name, key_prefix, key_hash, scopes, revoked_at)
  values (gen_random_uuid(), '${projectId}', '${key.slice(-9)}', '${key.slice(0, 12)}', sha256('${key}'), '{}', ${revokedAt})`;
const updateKey = (key, change) => `update strathon_auth.api_keys set ${change} where name = '${key.slice(-9)}'`;
const stopProject = (id) =>
  `update strathon_auth.project_limits set limits = '[{"amount": 0, "per": "total"}]' where project_id = '${id}'`;
const markDeleted = (id, at = "now()") => `update strathon_auth.projects set deleted_at = ${at} where id = '${id}'`;
const hold = (on, text) => holdTransaction(on.sql, (sql) => sql.unsafe(text));

/** The shards whose stamp differs after `change`. */
async function restampedBy(change, sql = pool) {
  const { byShard: before } = await readStamps(sql);
  await change();
  const { byShard: after } = await readStamps(sql);
  return Object.keys(after)
    .map(Number)
    .filter((shard) => before[shard] !== after[shard]);
}

async function shardsOf(projectId, { sql } = service) {
  const rows = await sql`
    select distinct strathon_auth.shard_of(key_hash) as shard from strathon_auth.api_keys
    where project_id = ${projectId} and revoked_at is null order by 1`;
  return rows.map(({ shard }) => shard);
}

describe("which shards are restamped", () => {
  const byHand = (text) => (project) => service.sql.unsafe(text(project.id));
  const patch = (limits) => (project) => service.rest("PATCH", `/v1/projects/${project.slug}`, { limits });

  test.each([
    ["new limits", patch([{ amount: 5, per: "day" }])],
    ["no limits", patch([])],
    ["a deletion", ({ slug }) => service.rest("DELETE", `/v1/projects/${slug}`)],
    ["limits set by hand", byHand(stopProject)],
    ["limits set as a replica", byHand((id) => AS_REPLICA + stopProject(id))],
    ["limits removed by hand", byHand((id) => `delete from strathon_auth.project_limits where project_id = '${id}'`)],
    ["a slug set by hand", byHand((id) => `update strathon_auth.projects set slug = id where id = '${id}'`)],
    ["a deletion as a replica", byHand((id) => AS_REPLICA + markDeleted(id))],
    [
      "a deletion and its revokes in one statement",
      byHand(
        (id) => `with deletion as (${markDeleted(id)})
          update strathon_auth.api_keys set revoked_at = now() where project_id = '${id}' and revoked_at is null`,
      ),
    ],
    [
      "removing all the rows",
      byHand(
        (id) => `delete from strathon_auth.api_keys where project_id = '${id}' and revoked_at is null;
          delete from strathon_auth.projects where id = '${id}'`,
      ),
    ],
  ])("%s: only those of the project's keys", async (_, change) => {
    const project = await projectWithPlan();
    for (let n = 0; n < 5; n++) await service.sql.unsafe(insertKey(randomKey(), project.id));
    const shards = await shardsOf(project.id);
    expect(await restampedBy(() => change(project))).toEqual(shards);
  });

  test("a project's first limits: those of its keys that are not revoked", async () => {
    const project = await service.project();
    await service.sql.unsafe(insertKey(randomKey(), project.id, "now()"));
    expect(await restampedBy(() => patch(PLAN)(project))).toEqual(await shardsOf(project.id));
  });

  test("a project's row removed from under its keys: all", async () => {
    const remove = byHand((id) => `${AS_REPLICA} delete from strathon_auth.projects where id = '${id}'`);
    const project = await projectWithPlan();
    expect(await restampedBy(() => remove(project))).toHaveLength(1024);
  });

  test("another table can use the trigger, also for a role with few rights", async () => {
    const [{ id }, role] = [await projectWithPlan(), `clerk_${Date.now()}`];
    await service.sql.unsafe(`
      create table public.settings (owner uuid);
      create trigger restamp after insert on public.settings
      for each row execute function strathon_auth.restamp_project('owner');
      create role ${role}; grant insert on public.settings to ${role}`);
    const insert = () => service.sql.unsafe(`set local role ${role}; insert into public.settings values ('${id}')`);
    expect(await restampedBy(insert)).toEqual(await shardsOf(id));
  });

  test("a huge project: all at its deletion, and none while its keys are swept", async () => {
    const alone = await startService();
    const [{ id, slug }, sql] = [await projectWithPlan(alone), await connectAsService(alone.url)];
    await insertBulkKeys(alone.sql, 10_500, { projectId: id });
    expect(await restampedBy(() => alone.rest("DELETE", `/v1/projects/${slug}`), sql)).toHaveLength(1024);
    await alone.stop();
    await alone.sql.unsafe(insertKey(randomKey(), id));
    expect(await shardsOf(id, alone)).not.toEqual([]);
    expect(await restampedBy(() => sweepDeletedProjects(sql), sql)).toEqual([]);
    expect(await shardsOf(id, alone)).toEqual([]);
  });
});

/** Runs `statement` while the transaction is open, has the replica look the key up, and only then commits. */
async function statusAfterRace(on, commit, statement, key) {
  const sql = connectTo(on.url);
  const done = sql.unsafe(statement).execute();
  let hasFinished = false;
  void done.then(() => {
    hasFinished = true;
  });
  const waiting = () =>
    sql`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
  await expect.poll(async () => hasFinished || (await waiting()).length > 0).toBe(true);
  await on.status(key);
  await commit();
  await done;
  // The first request starts the renewals, and the second is answered under them.
  await on.status(key);
  await sleep(LEASE_MS + 100);
  return on.status(key);
}

describe("a key that joins a project while the project changes", () => {
  test("with the lock taken out, it is kept with the old limits", async () => {
    const alone = await startService();
    const [{ source }] = await alone.sql`select pg_get_functiondef('strathon_auth.restamp_project'::regproc) as source`;
    await alone.sql.unsafe(source.replace(" for update;", ";"));
    await expect
      .poll(async () => {
        const [{ id }, key] = [await projectWithPlan(alone), randomKey()];
        return statusAfterRace(alone, await hold(alone, stopProject(id)), insertKey(key, id), key);
      })
      .toBe(200);
  });

  // Each way gives what comes before the race, and the statement that races.
  const WAYS = {
    minted: (key, id) => ["", insertKey(key, id)],
    "minted as a replica": (key, id) => ["", AS_REPLICA + insertKey(key, id)],
    "minted in a serializable transaction": (key, id) => [
      "",
      `set transaction isolation level serializable; ${insertKey(key, id)}`,
    ],
    moved: (key, id) => [insertKey(key, DEFAULT_PROJECT), updateKey(key, `project_id = '${id}'`)],
    "moved as a replica": (key, id) => [
      insertKey(key, DEFAULT_PROJECT),
      AS_REPLICA + updateKey(key, `project_id = '${id}'`),
    ],
    "given a new digest": (key, id) => [
      `${insertKey(key, id)}; ${updateKey(key, "key_hash = sha256(key_hash)")}`,
      updateKey(key, `key_hash = sha256('${key}')`),
    ],
    "brought back": (key, id) => [insertKey(key, id, "now()"), updateKey(key, "revoked_at = null")],
  };

  test.each(Object.keys(WAYS))("%s: it gets the new state, whichever began first", async (way) => {
    const statuses = [];
    for (const change of [stopProject, markDeleted]) {
      const [{ id }, key] = [await projectWithPlan(), randomKey()];
      const [before, join] = WAYS[way](key, id);
      await service.sql.unsafe(before);
      statuses.push(await statusAfterRace(service, await hold(service, change(id)), join, key));
    }
    expect(statuses).toEqual([429, 401]);

    const [{ id }, key] = [await projectWithPlan(), randomKey()];
    const [before, join] = WAYS[way](key, id);
    await service.sql.unsafe(before);
    const commitKey = await hold(service, join);
    const changing = hold(service, stopProject(id));
    await blocked(service.sql, 1, /^update strathon_auth.project_limits/);
    await commitKey();
    expect(await statusAfterRace(service, await changing, "", key)).toBe(429);
  });

  test.each(["repeatable read", "serializable"])("a change in %s reaches a key that it cannot see", async (level) => {
    const { id, api_key } = await projectWithPlan();
    const { key } = await service.sql.begin(`isolation level ${level}`, async (sql) => {
      await sql`select from strathon_auth.api_keys`;
      const minted = await service.mint({}, api_key);
      expect([await service.status(minted.key), await service.status(minted.key)]).toEqual([200, 200]);
      await sql.unsafe(stopProject(id));
      return minted;
    });
    await sleep(LEASE_MS);
    expect(await service.status(key)).toBe(429);
  });

  test("a key written as a replica before its project exists holds the project back", async () => {
    const [id, key] = [randomUUID(), randomKey()];
    const commit = await hold(service, AS_REPLICA + insertKey(key, id));
    const made = service.sql`insert into strathon_auth.projects values (${id}, 'n', 'late')`.execute();
    await blocked(service.sql, 1, /^insert into strathon_auth.projects/);
    await commit();
    await made;
    expect(await service.status(key)).toBe(200);
  });
});

test("a key that is revoked while its deleted project is brought back stays revoked", async () => {
  for (const isRevokeFirst of [true, false]) {
    const [{ id }, key] = [await projectWithPlan(), randomKey()];
    await service.sql.unsafe(`${insertKey(key, id)}; ${markDeleted(id)}`);
    const [revoke, restore] = [updateKey(key, "revoked_at = now()"), markDeleted(id, "null")];
    const commitRestore = isRevokeFirst ? undefined : await hold(service, restore);
    const commitRevoke = await hold(service, revoke);
    await commitRestore?.();
    expect(await statusAfterRace(service, commitRevoke, isRevokeFirst ? restore : "", key)).toBe(401);
  }
});
