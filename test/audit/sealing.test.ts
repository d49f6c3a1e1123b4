// Sealing, checkpoints and proofs. The tree is checked against RFC 6962's own recursive definition.
import { createHash, generateKeyPairSync, verify } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import canonicalize from "canonicalize";
import { beforeAll, expect, test } from "vitest";
import { allSealed, insertBulkEvents, sealedEvents, tamper, writeSigningKey } from "../support/audit.js";
import { insertBulkProjects } from "../support/bulk-projects.js";
import { tempDir } from "../support/cleanup.js";
import { holdTransaction } from "../support/database.js";
import { metric } from "../support/metrics.js";
import { cli, eventually } from "../support/process.js";
import { DEFAULT_PROJECT, load, startReplica, startService, UNKNOWN_ID } from "../support/service.js";

const sha256 = (...parts) => createHash("sha256").update(Buffer.concat(parts)).digest();
const splitOf = ({ length }) => 2 ** Math.ceil(Math.log2(length) - 1);

function leafOf({ action_category, outcome, sequence_no, leaf_hash, ...covered }) {
  return sha256(Buffer.of(0), Buffer.from(canonicalize(covered)));
}

function rootOf(leaves) {
  if (leaves.length < 2) return leaves[0] ?? sha256();
  return sha256(Buffer.of(1), rootOf(leaves.slice(0, splitOf(leaves))), rootOf(leaves.slice(splitOf(leaves))));
}

function pathOf(index, leaves) {
  if (leaves.length === 1) return [];
  const [left, right] = [leaves.slice(0, splitOf(leaves)), leaves.slice(splitOf(leaves))];
  if (index < left.length) return [...pathOf(index, left), rootOf(right)];
  return [...pathOf(index - left.length, right), rootOf(left)];
}

const textOf = (projectId, events) =>
  `strathon-auth/${projectId}\n${events.length}\n${rootOf(events.map(leafOf)).toString("base64")}\n`;

let [service, signer, signingKey] = [];
const get = (path, key, replica = service) => replica.rest("GET", `/v1/audit${path}`, undefined, key);
const holdSealing = (sql) =>
  holdTransaction(sql, (held) => held`select pg_advisory_xact_lock(x'73747261'::int, hashtext('sealing'))`);

beforeAll(async () => {
  service = await startService({ STRATHON_AUTH_METRICS_PORT: "0" });
  signingKey = writeSigningKey();
  signer = await startReplica(service.url, signingKey.env);
});

async function projectWith(count) {
  const project = await service.project();
  await insertBulkEvents(service.sql, count - 1, { projectId: project.id });
  await allSealed(service.sql);
  return project;
}

test("what has just been done has its number, and its leaf is the same through every route", async () => {
  const { id, api_key: key } = await service.project();
  const metadata = { toJSON: "x", "é\u2028": '🔑"\\\u007f', 10: "", 9: "", $typeName: "google.protobuf.Struct" };
  await service.mint({ metadata, limits: [{ amount: 2 ** 53 - 1, per: "day" }] }, key);
  const listed = await eventually(async () => {
    await service.mint({}, key);
    const { data } = (await get("/events", key)).json;
    expect(data.map((event) => event.sequence_no)).toEqual(data.map((_, index) => data.length - index));
    return data.toReversed();
  });
  expect(await sealedEvents(service, key)).toEqual(listed);
  expect(listed.map((event) => event.leaf_hash)).toEqual(listed.map((event) => leafOf(event).toString("hex")));
  const { text, headers } = await get("/checkpoint", key);
  expect([text, headers["content-type"]]).toEqual([textOf(id, listed), "text/plain; charset=utf-8"]);
});

test("a leaf's bytes never change", async () => {
  const { id: projectId, api_key: key } = await projectWith(1);
  const id = "11111111-1111-4111-8111-111111111111";
  await service.sql`
    insert into strathon_auth.audit_events values (${id}, '2026-01-02T03:04:05.000006Z', ${projectId}, 'a.b', 'system', 'i',
      'é', 'api_key', 'r', null, '::1', 'ua', null, '{"b": [1.50, 1e400], "a": null}')`;
  await allSealed(service.sql);
  const leaf =
    `{"action":"a.b","actor":{"display":"é","id":"i","type":"system"},"after_state":{"a":null,"b":[1.5,null]},` +
    `"before_state":null,"id":"${id}","occurred_at":"2026-01-02T03:04:05.000006+00:00","project_id":"${projectId}",` +
    `"request_id":null,"resource":{"id":"r","type":"api_key"},"source_ip":"::1","user_agent":"ua"}`;
  const leaf_hash = sha256(Buffer.from(`\0${leaf}`)).toString("hex");
  expect((await get(`/events/${id}/verify`, key)).json).toMatchObject({ valid: true, leaf_hash });
});

test("an empty log has RFC 6962's empty root, and no anchor", async () => {
  const [{ id }] = await service.sql`
    insert into strathon_auth.projects (id, name, slug) values (gen_random_uuid(), 'Empty', 'empty') returning id`;
  const read = (path, replica = service) =>
    replica.rest("GET", `/v1/audit${path}`, undefined, undefined, { "strathon-project": "empty" });
  const text = `strathon-auth/${id}\n0\n47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=\n`;
  expect((await read("/checkpoint")).text).toBe(text);
  expect((await read("/checkpoint", signer)).text.startsWith(`${text}\n— strathon-auth/${id} `)).toBe(true);
  expect([(await read("/anchors", signer)).json, (await read("/anchors/status")).json]).toEqual([
    { data: [] },
    { anchored: false, latest_at: null },
  ]);
});

test("every event has RFC 6962's proof, at each size that the tree passes", async () => {
  const { id, api_key: key } = await projectWith(1);
  for (const added of [0, 1, 1, 1, 3, 1, 13]) {
    await insertBulkEvents(service.sql, added, { projectId: id });
    await eventually(() => get("/events", key).then(() => allSealed(service.sql, 100)));
    const events = await sealedEvents(service, key);
    const leaves = events.map(leafOf);
    for (const [index, event] of events.entries()) {
      expect((await get(`/events/${event.id}/verify`, key)).json).toEqual({
        valid: true,
        event_id: event.id,
        sequence_no: index + 1,
        error: null,
        leaf_hash: event.leaf_hash,
        tree_size: events.length,
        merkle_root: rootOf(leaves).toString("hex"),
        proof: pathOf(index, leaves).map((hash) => hash.toString("hex")),
      });
    }
    expect((await get("/checkpoint", key, signer)).text.startsWith(textOf(id, events))).toBe(true);
  }
});

test("an unknown or changed event is not valid", async () => {
  const { api_key: key } = await projectWith(5);
  const [, changed, other] = await sealedEvents(service, key);
  await tamper(service.sql, `update strathon_auth.audit_events set actor_display = 'x' where id = '${changed.id}'`);
  const verdict = async (id) => (await get(`/events/${id}/verify`, key)).json;
  expect([await verdict(UNKNOWN_ID), await verdict(changed.id), await verdict(other.id)]).toMatchObject([
    { valid: false, event_id: UNKNOWN_ID, sequence_no: null, error: "event_not_found" },
    { valid: false, sequence_no: 2, error: "hash_mismatch" },
    { valid: true },
  ]);
});

test("while sealing is held up, an event has no number and no proof, is not stray, and shows in the metric", async () => {
  const { id, api_key: key } = await projectWith(1);
  const release = await holdSealing(service.sql);
  await service.mint({}, key);
  const [event] = (await get("/events", key)).json.data;
  expect([event.sequence_no, (await get(`/events/${event.id}/verify`, key)).status]).toEqual([null, 503]);
  expect((await get("/events?stray=true", key)).json.data).toEqual([]);
  await expect.poll(() => metric(service, "audit_unsealed_age_seconds")).toBeGreaterThan(2);
  await release();
  await allSealed(service.sql);

  await tamper(
    service.sql,
    `insert into strathon_auth.audit_events (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id)
      values ('${id}', 'forged', 'system', '', '', '', '')`,
  );
  expect((await get("/events?stray=true", key)).json.data).toMatchObject([{ action: "forged", sequence_no: null }]);
});

test("anchors are the stored checkpoints, and the latest is signed", async () => {
  const { id, api_key: key } = await projectWith(1);
  await service.mint({}, key);
  await allSealed(service.sql);
  const events = await sealedEvents(service, key);
  const { data } = (await get("/anchors", key, signer)).json;
  const note = Buffer.from((await get("/checkpoint", key, signer)).text.split(" ").at(-1), "base64");
  expect(data).toEqual(
    [2, 1].map((size) => ({
      anchor_at: expect.any(String),
      last_sequence: size,
      last_row_hash: events[size - 1].leaf_hash,
      merkle_root: rootOf(events.slice(0, size).map(leafOf)).toString("hex"),
      event_count: size,
      signature: size === 2 ? note.subarray(4).toString("hex") : null,
      signing_key_id: size === 2 ? note.subarray(0, 4).toString("hex") : null,
    })),
  );
  expect(verify(null, Buffer.from(textOf(id, events)), signingKey.publicKey, note.subarray(4))).toBe(true);
  for (const query of ["limit=1", `since=${encodeURIComponent(data[0].anchor_at)}`]) {
    expect((await get(`/anchors?${query}`, key)).json.data).toEqual([data[0]]);
  }
  expect((await get("/anchors/status", key)).json).toEqual({ anchored: true, latest_at: data[0].anchor_at });
});

const forgetTree = (id, after) => `
  delete from strathon_auth.audit_seals where project_id = '${id}' and sequence_no > ${after};
  delete from strathon_auth.audit_checkpoints where project_id = '${id}' and size > ${after};`;
const rebuild = (id) => `${forgetTree(id, 0)}
  update strathon_auth.audit_events set actor_display = 'x' where project_id = '${id}' and after_state ->> 'n' = '2';
  insert into strathon_auth.audit_backlog (project_id, last_time) values ('${id}', 'infinity');`;

test.each([
  ["a rebuilt tree", rebuild, "does not extend the checkpoint of 6 events"],
  ["a cut tail", (id) => forgetTree(id, 1), "but this key has signed a checkpoint of 6"],
  [
    "a root that its hashes do not give",
    (id) => `update strathon_auth.audit_checkpoints set root = sha256('') where project_id = '${id}'`,
    "do not lead to its stored root",
  ],
  [
    "a forged signature",
    (id) =>
      `${rebuild(id)} update strathon_auth.audit_signatures set size = 0, root = sha256('') where project_id = '${id}'`,
    "is not valid",
  ],
])("a replica refuses to sign %s, and sealing goes on", async (_, statements, reason) => {
  const { id, api_key: key } = await projectWith(6);
  expect((await get("/checkpoint", key, signer)).status).toBe(200);
  await tamper(service.sql, statements(id));
  await allSealed(service.sql);
  expect(await get("/checkpoint", key, signer)).toMatchObject({ status: 409, text: expect.stringContaining(reason) });
  await signer.says(new RegExp(`refusing to sign the audit log of project ${id}: .*${reason}`));
  expect([(await get("/anchors", key, signer)).status, (await get("/checkpoint", key)).status]).toEqual([200, 200]);
  await service.mint({}, key);
  await allSealed(service.sql);
});

test("a new key signs a log that the old one refuses", async () => {
  const { id, api_key: key } = await projectWith(6);
  await get("/checkpoint", key, signer);
  await tamper(service.sql, rebuild(id));
  await allSealed(service.sql);
  const next = await startReplica(service.url, writeSigningKey().env);
  expect([(await get("/checkpoint", key, next)).status, (await get("/checkpoint", key, signer)).status]).toEqual([
    200, 409,
  ]);
});

test("an event that commits late is sealed after those that passed it", async () => {
  const { id, api_key: key } = await projectWith(1);
  const commit = await holdTransaction(service.sql, (held) => insertBulkEvents(held, 1, { projectId: id }));
  await service.mint({}, key);
  await allSealed(service.sql);
  await commit();
  await allSealed(service.sql);
  const actions = (await sealedEvents(service, key)).map(({ action }) => action);
  expect(actions).toEqual(["api_key.create", "api_key.create", "api_key.update"]);
});

test("neither a flood, a damaged tree nor hundreds of projects keep a project's events from being sealed", async () => {
  const own = await startService();
  const [damaged, quiet] = [await own.project(), await own.project()];
  await allSealed(own.sql);
  const release = await holdSealing(own.sql);
  await own.sql`delete from strathon_auth.audit_seals where project_id = ${damaged.id}`;
  await own.mint({}, damaged.api_key);
  await insertBulkEvents(own.sql, 5000);
  await insertBulkProjects(own.sql, 250);
  await own.sql`
    insert into strathon_auth.audit_events (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id)
    select id, 'a.b', 'system', '', '', '', '' from strathon_auth.projects`;
  await release();
  const waiting = () => own.sql`select distinct project_id as id from strathon_auth.audit_queue`;
  await expect.poll(async () => [...(await waiting())]).toEqual([{ id: damaged.id }]);
  await own.says(new RegExp(`${damaged.id}.*some of its stored hashes are missing`));
  const lastPosition = async (id) =>
    (await own.sql`select max(position)::int as at from strathon_auth.audit_seals where project_id = ${id}`)[0].at;
  expect(await lastPosition(quiet.id)).toBeLessThan((await lastPosition(DEFAULT_PROJECT)) - 4000);
});

test("replicas that are killed while they seal leave no gap, and seal nothing twice", async () => {
  const first = await startService();
  const { sql, url } = first;
  // The writers are faster than sealing. They keep a backlog, but do not let it grow while a replica starts.
  const writing = load(2, async () => {
    const [{ waiting }] = await sql`select count(*)::int as waiting from strathon_auth.audit_queue`;
    if (waiting < 1500) await insertBulkEvents(sql, 40);
    await sleep(10);
  });
  const isSealing = () => sql`
    select from pg_locks where locktype = 'advisory' and granted
      and database = (select oid from pg_database where datname = current_database())`;
  let replica = first;
  for (let kills = 0; kills < 4; kills++) {
    await expect.poll(isSealing, { interval: 1 }).not.toHaveLength(0);
    await sleep(7 * kills);
    await replica.stop("SIGKILL");
    replica = await startReplica(url);
  }
  await writing.stop();
  await startReplica(url);
  await allSealed(sql, 60_000);
  const events = await sealedEvents(replica);
  const [{ count }] = await sql`select count(*)::int from strathon_auth.audit_events`;
  expect([new Set(events.map(({ id }) => id)).size, events.length, events.at(-1).sequence_no]).toEqual(
    Array(3).fill(count),
  );
  expect((await get("/checkpoint", undefined, replica)).text).toBe(textOf(DEFAULT_PROJECT, events));
});

test("a key file that cannot be used stops the start, and says why", async () => {
  function fileOf(text) {
    const file = join(tempDir(), "key.pem");
    writeFileSync(file, text);
    return file;
  }
  const pem = (type, options) =>
    generateKeyPairSync(type, { namedCurve: "P-256" }).privateKey.export({ type: "pkcs8", format: "pem", ...options });
  const cases = [
    ["/nonexistent/key.pem", "ENOENT"],
    [signingKey.publicFile, "does not hold a private key"],
    [fileOf(pem("ec")), "must be Ed25519"],
    [fileOf(pem("ed25519", { cipher: "aes-256-cbc", passphrase: "x" })), "passphrase"],
    [pem("ed25519"), "not the key itself"],
  ];
  for (const [STRATHON_AUTH_AUDIT_KEY_FILE, cause] of cases) {
    const { code, stderr } = await cli(["serve"], { ...service.env, STRATHON_AUTH_AUDIT_KEY_FILE });
    expect([code, stderr]).toEqual([
      2,
      expect.stringMatching(`^strathon-auth: STRATHON_AUTH_AUDIT_KEY_FILE: .*${cause}.*\n$`),
    ]);
  }
});
