import { createPublicKey } from "node:crypto";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { leafHashOf } from "../../src/audit/event.js";
import { allSealed, insertBulkEvents, sealedEvents, tamper, writeSigningKey } from "../support/audit.js";
import { tempDir } from "../support/cleanup.js";
import { cli, listening } from "../support/process.js";
import { DEV_KEY, startService, UNKNOWN_ID } from "../support/service.js";

let [service, key, intact] = [];

const run = (args, origin = service.origin) =>
  cli(["audit", ...args], { STRATHON_ENDPOINT: origin, STRATHON_API_KEY: DEV_KEY });
/** With no API key, a command cannot call any service. */
const offline = (...args) => cli(["audit", ...args], {});
const ended = (code, pattern) => ({ code, stderr: expect.stringMatching(pattern) });

function saved(content) {
  const file = join(tempDir(), "file");
  writeFileSync(file, content);
  return file;
}

/** A new project with this many events, and its signed checkpoint. */
async function sealedProject(count = 7) {
  const { id } = await service.project();
  await insertBulkEvents(service.sql, count - (await sealedEvents(service, DEV_KEY, id)).length, { projectId: id });
  await allSealed(service.sql);
  const { text } = await service.rest("GET", "/v1/audit/checkpoint", undefined, DEV_KEY, { "strathon-project": id });
  const audit = (...args) => run([...args, "--project", id]);
  return { id, audit, note: text, checkpoint: saved(text), events: await sealedEvents(service, DEV_KEY, id) };
}

const asExport = (events) => events.map((event) => `${JSON.stringify(event)}\n`).join("");
const verifyFile = (content, checkpoint = intact.checkpoint, ...more) =>
  offline("verify", "--file", saved(content), "--checkpoint", checkpoint, ...more);

beforeAll(async () => {
  key = writeSigningKey();
  service = await startService(key.env);
  intact = await sealedProject();
});

test("an honest log passes, live and exported, whatever its text, and later events are counted", async () => {
  const { id, audit } = await sealedProject();
  const name = 'é \u2028 \u202e \u007f \u0085 \\ " 🔑 https://a:b@c';
  await service.sql`
    insert into strathon_auth.audit_events (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id, after_state)
    values (${id}, 'api_key.update', 'system', 'test', ${name}, 'api_key', ${UNKNOWN_ID}, '{"10": 1e21, "9": 0.1, "__proto__": []}')`;
  await allSealed(service.sql);
  const checkpoint = saved((await audit("checkpoint")).stdout);
  await insertBulkEvents(service.sql, 2, { projectId: id });
  await allSealed(service.sql);
  const { stdout } = await audit("export");
  expect(stdout).not.toMatch(/[\u2028\u202e\u0085]/);
  expect(
    stdout
      .trimEnd()
      .split("\n")
      .map((line) => JSON.parse(line)),
  ).toEqual(await sealedEvents(service, DEV_KEY, id));

  const passed = { code: 0, stderr: "", stdout: expect.stringMatching(/covered: 8\. Later events, not covered: 2\./) };
  expect(await audit("verify", "--checkpoint", checkpoint, "--public-key", key.publicFile)).toMatchObject(passed);
  expect(await verifyFile(stdout, checkpoint, "--public-key", key.publicFile)).toMatchObject(passed);
  const plain = await audit("verify", "--file", saved(stdout), "--json");
  expect(plain).toMatchObject(ended(0, /rebuilt or cut short.*No signature was checked/s));
  expect(JSON.parse(plain.stdout)).toEqual({
    valid: true,
    project_id: id,
    covered: 10,
    not_covered: 0,
    signature_checked: false,
  });
});

const [EVENTS, SEALS] = ["strathon_auth.audit_events", "strathon_auth.audit_seals"];
const change = (event) => `update ${EVENTS} set actor_display = 'someone else' where id = '${event.id}'`;
const renumber = (id, to, where) => `update ${SEALS} set sequence_no = ${to} where project_id = '${id}' and ${where}`;
const forge = (id) => `
  insert into ${EVENTS} (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id)
  values ('${id}', 'api_key.revoke', 'system', 'forged', 'forged', 'api_key', '${UNKNOWN_ID}')`;
const forget = (id, size) => `
  delete from ${SEALS} where project_id = '${id}' and sequence_no > ${size};
  delete from strathon_auth.audit_checkpoints where project_id = '${id}' and size > ${size}`;
const unsign = (id) => `delete from strathon_auth.audit_signatures where project_id = '${id}'`;
const rebuild = (id, events) => `${change(events[2])}; ${forget(id, 0)};
  insert into strathon_auth.audit_queue (project_id, event_id) values ${events.map((event) => `('${id}', '${event.id}')`)}`;

test.each([
  ["changes an event", (_, events) => change(events[2]), /event 3 .* does not match its leaf_hash/],
  [
    "removes an event",
    (_, events) => `delete from ${EVENTS} where id = '${events[2].id}'`,
    /expected event 3, but found event 4/,
  ],
  [
    "inserts an event",
    (
      id,
    ) => `${forge(id)}; ${renumber(id, "-sequence_no - 1", "sequence_no >= 3")}; ${renumber(id, "-sequence_no", "sequence_no < 0")};
      insert into ${SEALS} (project_id, sequence_no, event_id, hashes)
      select project_id, 3, id, sha256('') from ${EVENTS} where project_id = '${id}' and actor_id = 'forged'`,
    /event 3 .* does not match its leaf_hash/,
  ],
  [
    "swaps two events",
    (id) =>
      `${renumber(id, "sequence_no - 8", "sequence_no in (3, 5)")}; ${renumber(id, "-sequence_no", "sequence_no < 0")}`,
    /do not lead to the checkpoint's root/,
  ],
  [
    "cuts off the tail",
    (id, events) => `delete from ${EVENTS} where id = '${events[6].id}'; ${forget(id, 6)}; ${unsign(id)}`,
    /covers 7 events, but there are only 6/,
  ],
  [
    "rebuilds the tree",
    (id, events) => `${rebuild(id, events)}; ${unsign(id)}`,
    /do not lead to the checkpoint's root/,
  ],
])("a saved checkpoint catches an owner who %s, live and in an export", async (_, statements, message) => {
  const { id, events, audit, checkpoint } = await sealedProject();
  await tamper(service.sql, statements(id, events));
  await allSealed(service.sql);
  expect(await audit("verify", "--checkpoint", checkpoint)).toMatchObject({ ...ended(1, message), stdout: "" });
  expect(await verifyFile((await audit("export")).stdout, checkpoint)).toMatchObject(ended(1, message));
});

test("with no saved checkpoint, a rebuilt tree fails only while the service remembers its signature", async () => {
  const { id, events, audit, checkpoint } = await sealedProject();
  await tamper(service.sql, rebuild(id, events));
  await allSealed(service.sql);
  expect(await audit("verify")).toMatchObject(ended(1, /refusing to sign/));
  expect(await audit("verify", "--checkpoint", checkpoint)).toMatchObject(ended(1, /do not lead.*refusing to sign/));
  await tamper(service.sql, unsign(id));
  expect(await audit("verify")).toMatchObject(ended(0, /pass one that you saved earlier/));
});

test("an event with a seal from before the first fails a live check", async () => {
  const { id, audit, checkpoint } = await sealedProject();
  await tamper(
    service.sql,
    `${forge(id)}; insert into strathon_auth.audit_seals (project_id, sequence_no, event_id, hashes)
      select project_id, 0, id, sha256('') from strathon_auth.audit_events where project_id = '${id}' and actor_id = 'forged'`,
  );
  expect(await audit("verify", "--checkpoint", checkpoint)).toMatchObject(ended(1, /was put/));
});

test("a stray event fails a live check, and is listed", async () => {
  const { id, audit, checkpoint } = await sealedProject();
  await tamper(service.sql, forge(id));
  const strays = JSON.parse((await audit("list", "--stray", "--json")).stdout);
  expect(strays).toMatchObject([{ actor: { id: "forged" }, sequence_no: null }]);
  expect(await audit("verify", "--checkpoint", checkpoint)).toMatchObject(
    ended(1, new RegExp(`${strays[0].id} was put`)),
  );
});

const third = (fields) => (events) => asExport(events.with(2, { ...events[2], ...fields }));
const replaced = (from, to) => (events) => asExport(events).replace(from, to);
/** Makes every number and hash fit the edited events. */
const covertly = (edit) => (events) =>
  asExport(
    edit(events).map((event, index) => ({
      ...event,
      sequence_no: index + 1,
      leaf_hash: leafHashOf(event).toString("hex"),
    })),
  );

test.each([
  ["a changed event", third({ action: "x" }), /line 3 .*does not match/],
  ["a removed event", (events) => asExport(events.toSpliced(2, 1)), /line 3 .*found event 4/],
  ["an inserted event", (events) => asExport(events.toSpliced(2, 0, events[1])), /line 3 .*found event 2/],
  ["moved events", (events) => asExport(events.toReversed()), /line 1 .*found event 7/],
  ["a cut tail", (events) => asExport(events.slice(0, 5)), /only 5/],
  ["a covered number at the end", (events) => asExport([...events, events[1]]), /line 8 .*has the number 2/],
  ["a covert change", covertly((events) => events.with(2, { ...events[2], action: "x" })), /do not lead/],
  ["a covert insertion", covertly((events) => events.toSpliced(2, 0, events[1])), /do not lead/],
  ["a covert move", covertly((events) => events.toReversed()), /do not lead/],
  ["an extra field", third({ approved: true }), /line 3 .*extra field "approved"/],
  ["a missing field", third({ source_ip: undefined }), /line 3 .*lacks the field source_ip/],
  ["another category", third({ action_category: "project" }), /line 3 .*action_category/],
  ["another outcome", third({ outcome: "deny" }), /line 3 .*outcome/],
  ["half a surrogate pair", third({ action: "\ud800" }), /line 3 .*cannot be hashed/],
  ["a duplicate key", replaced("{", '{"\\u0061ction":"x",'), /line 1 .*duplicate key/],
  ["a nested duplicate key", replaced('"actor":{', '"actor":{"id":null,'), /line 1 .*duplicate key/],
  ["a number that rounds", replaced('"n":2', '"n":2.00000000000000000001'), /the number "2.0+1"/],
  ["a number that overflows", replaced('"before_state":null', '"before_state":1e999'), /line 1 .*the number "1e999"/],
  ["half a line", (events) => asExport(events).slice(0, -20), /line 7 .*not valid JSON/],
  ["an array", (events) => JSON.stringify(events), /line 1 .*not a JSON object/],
  ["UTF-16", (events) => Buffer.from(`\ufeff${asExport(events)}`, "utf16le"), /line 1 .*not UTF-8/],
  ["an endless line", () => "x".repeat(17 * 2 ** 20), /line 1 .*too long/],
])("an export with %s fails", async (_, edit, message) => {
  expect(await verifyFile(edit(intact.events))).toMatchObject(ended(1, message));
});

test("an export may be respaced and reordered within its lines", async () => {
  const respaced = (event) =>
    JSON.stringify(Object.fromEntries(Object.entries(event).reverse()), null, 1).replaceAll("\n", "");
  expect(await verifyFile(intact.events.map(respaced).join("\r\n"))).toMatchObject({ code: 0 });
});

test("a checkpoint must be of this project, and signed by the given key", async () => {
  const [events, { note }] = [asExport(intact.events), intact];
  const other = await sealedProject();
  expect(await intact.audit("verify", "--checkpoint", other.checkpoint)).toMatchObject(ended(1, /is for project/));
  expect(await verifyFile(events, other.checkpoint)).toMatchObject(ended(1, /line 1 .*belongs to project/));
  expect(await verifyFile(events, intact.checkpoint, "--project", other.id)).toMatchObject(ended(1, /is for project/));

  const signed = (text, file = key.publicFile) => verifyFile(events, saved(text), "--public-key", file);
  expect(await signed(note.split("\n\n")[0])).toMatchObject(ended(1, /is not signed/));
  expect(await signed(note, writeSigningKey().publicFile)).toMatchObject(ended(1, /not by this key/));
  expect(await signed(note.replace("\n7\n", "\n6\n"))).toMatchObject(ended(1, /signature is not valid/));
  const witness = `\u2014 witness.example ${Buffer.alloc(76, 1).toString("base64")}\n`;
  expect(await signed(note.replace("\n\n", `\n\n${witness}`))).toMatchObject({ code: 0 });
});

test("a file that cannot be used is wrong input, and the error names the cause", async () => {
  const lines = intact.note.split("\n");
  for (const index of [0, 1, 2, 3, 4]) {
    const result = await verifyFile("", saved(lines.with(index, "07").join("\n")));
    expect(result).toMatchObject(ended(2, new RegExp(`--checkpoint: line ${index + 1} must be`)));
  }
  const missing = join(tempDir(), "missing");
  expect(await offline("verify", "--file", missing, "--checkpoint", intact.checkpoint)).toMatchObject(
    ended(2, /--file: .*ENOENT/),
  );
  expect(await verifyFile("", intact.checkpoint, "--public-key", intact.checkpoint)).toMatchObject(
    ended(2, /public key in PEM/),
  );
});

test.each([
  ["a broken connection", (response) => response.destroy(), /could not be checked/],
  ["an internal error", (response) => response.writeHead(500).end(), /could not be checked/],
  ["a replica that lacks the call", (response) => response.writeHead(404).end(), /could not be checked.*0\.2\.0/],
])("%s is not reported as tampering", async (_, fail, message) => {
  const proxy = createServer(async (request, response) => {
    if (request.url.endsWith("ExportAuditEvents")) return fail(response);
    const { "content-length": _, "transfer-encoding": __, ...headers } = request.headers;
    const answer = await fetch(service.origin + request.url, {
      method: "POST",
      headers,
      body: Buffer.concat(await request.toArray()),
    });
    response.writeHead(answer.status, { "content-type": answer.headers.get("content-type") });
    response.end(Buffer.from(await answer.arrayBuffer()));
  });
  expect(await run(["verify"], await listening(proxy))).toMatchObject(ended(5, message));
});

test("a long log shows its progress, also where there is no terminal", async () => {
  const { audit } = await sealedProject(10_000);
  const { code, stdout, stderr } = await audit("verify");
  expect([code, stdout, stderr]).toEqual([
    0,
    expect.stringContaining("covered: 10000."),
    expect.stringContaining("10000/10000 events"),
  ]);
  expect(stderr).not.toContain("\u001b");
}, 120_000);

test("get, prove, anchors and status", async () => {
  const { events, audit, note } = await sealedProject();
  const json = async (...args) => JSON.parse((await audit(...args, "--json")).stdout);
  const merkle_root = Buffer.from(note.split("\n")[2], "base64").toString("hex");
  expect((await audit("get", events[2].id)).stdout).toMatch(/^sequence_no +3$/m);
  expect(await json("prove", events[2].id.slice(0, 8))).toMatchObject({ valid: true, sequence_no: 3, merkle_root });
  expect(await json("anchors", "--limit", "1", "--since", "1h")).toMatchObject([{ event_count: 7, merkle_root }]);
  expect((await audit("status")).stdout).toMatch(/^anchored +true\nlatest_at +\d{4}-/);
  expect(await audit("prove", UNKNOWN_ID)).toMatchObject(ended(4, /not found/));
  await tamper(service.sql, change(events[2]));
  expect(await audit("prove", events[2].id)).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("hash_mismatch"),
  });
});

test("keygen writes a private file, prints the public half, and never overwrites", async () => {
  const file = join(tempDir(), "key.pem");
  const { code, stdout } = await offline("keygen", file);
  const pem = readFileSync(file, "utf8");
  expect([code, stdout, statSync(file).mode & 0o777]).toEqual([
    0,
    createPublicKey(pem).export({ type: "spki", format: "pem" }),
    0o600,
  ]);
  expect(await offline("keygen", file)).toMatchObject({ ...ended(2, /already exists/), stdout: "" });
  expect(readFileSync(file, "utf8")).toBe(pem);
});
