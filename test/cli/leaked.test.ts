import { once } from "node:events";
import { createServer } from "node:http";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { scanForKeys } from "../../src/cli/commands/keys/scan-text.js";
import { holdTransaction, insertBulkKeys, writesBlocked } from "../support/database.js";
import { cli, eventually, listening, MAIN, start } from "../support/process.js";
import { DEV_KEY, forward, randomKey, startService } from "../support/service.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

const envOf = (key) => ({ STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: key });
async function leaked(flags, input, key = DEV_KEY) {
  const result = await cli(["keys", "leaked", ...flags], envOf(key), input);
  expect(result.stdout + result.stderr).not.toMatch(/stra_[\w-]{8}/);
  return result;
}
const statuses = (...keys) => Promise.all(keys.map(({ key }) => service.status(key)));
const admin = (name, minter) => service.mint({ name, scopes: ["*"] }, minter?.key);

test("a key is found wherever it stands, in any encoding, however the input is cut up", async () => {
  const around = fc.constantFrom("", "stra_", "stra_short ", "%20", "\\n", "-x", "é🔑", "\n", "x".repeat(600));
  const spelling = fc.constantFrom(
    (text) => Buffer.from(text),
    (text) => Buffer.from(text, "utf16le"),
    (text) => Buffer.from(text, "utf16le").swap16(),
    (text) => Buffer.from(text.replaceAll("stra_", "\x1b[01;31m\x1b[Kstra_\x1b[m\x1b[K")),
  );
  const keys = [`stra_${"aB-_9".repeat(8)}xyz`, DEV_KEY];
  const property = fc.asyncProperty(
    around,
    around,
    around,
    spelling,
    fc.integer({ min: 1, max: 200 }),
    async (a, b, c, spell, size) => {
      const bytes = spell(a + keys[0] + b + keys[1] + c + keys[0]);
      const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, n) =>
        bytes.subarray(n * size, (n + 1) * size),
      );
      const found = [];
      for await (const key of scanForKeys(chunks)) found.push(key);
      expect(found.filter((key) => keys.includes(key))).toEqual(keys);
    },
  );
  await fc.assert(property, { seed: 20261221, numRuns: 200 });
});

test("it shows each key's owner, state, usage and descendants, and is no use of it", async () => {
  const { api_key } = await service.project(["*"], "acme");
  const thief = await admin("child", { key: api_key });
  const [unused, ended] = [await service.mint({ name: "grandchild" }, thief.key), await service.mint()];
  await Promise.all([service.verify(api_key), service.rest("DELETE", `/v1/api_keys/${ended.id}`)]);
  await eventually(async () =>
    expect((await service.rest("GET", "/v1/usage/keys", undefined, api_key)).json.data).toHaveLength(1),
  );

  const { code, stdout, stderr } = await leaked([], `+KEY=${api_key}\n-OLD=${api_key} ${randomKey()}`);
  expect([code, stderr]).toEqual([6, expect.stringMatching(/^1 more .*\nFound 1, of which 1 live. Revoked 0.\n$/)]);
  expect(stdout).toMatch(
    /^"first key" \(stra_.{7}\): live, last used .*project +acme.*24 hours +1 accepted.*minted +2 keys/s,
  );
  expect(stdout).toMatch(new RegExp(`"grandchild" .*: live, created .* by ${thief.key_prefix}, never used`));
  for (const _ of [1, 2]) {
    expect(JSON.parse((await leaked(["--json"], unused.key)).stdout)).toMatchObject([
      { id: unused.id, project_slug: "acme", state: "live", last_used_at: null, minted: [], revoked_now: false },
    ]);
  }
  expect(await leaked([], ended.key)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(": revoked, never used"),
  });
  expect(await leaked([], unused.key, (await service.project()).api_key)).toMatchObject({ code: 0, stdout: "" });
});

test("a gate that is set up wrongly does not pass", async () => {
  const results = [
    leaked([], "", randomKey()),
    leaked(["--project", "nowhere"], ""),
    leaked(["--minted-since", "1d"], ""),
    leaked([], ""),
  ];
  expect((await Promise.all(results)).map(({ code }) => code)).toEqual([3, 4, 2, 0]);
});

test("--revoke ends only the keys found, and --minted-since their recent descendants in every project", async () => {
  const root = await admin("root");
  const [fleet, recent, hidden, operator] = await Promise.all(
    ["fleet", "recent", "hidden", "operator"].map((name) => admin(name, root)),
  );
  const [ofFleet, ofHidden] = [await admin("of fleet", fleet), await admin("of hidden", hidden)];
  const tenant = {
    key: (await service.rest("POST", "/v1/projects", { name: "n", slug: "lair", api_key_scopes: ["*"] }, recent.key))
      .json.api_key,
  };
  const ofTenant = await admin("of tenant", tenant);
  await service.rest("DELETE", `/v1/api_keys/${hidden.id}`);
  await service.sql`update strathon_auth.api_keys set created_at = now() - interval '3 days' where id = ${fleet.id}`;

  expect((await leaked(["--revoke"], root.key, operator.key)).code).toBe(6);
  expect(await statuses(root, recent)).toEqual([401, 200]);
  expect(await leaked(["--revoke", "--minted-since", "2d"], root.key, operator.key)).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/was not revoked.*Revoked 4\./s),
  });
  expect(await statuses(recent, ofHidden, tenant, ofTenant)).toEqual([401, 401, 401, 401]);
  expect(await statuses(fleet, ofFleet, operator)).toEqual([200, 200, 200]);
});

test("a key that is being minted at that moment is ended too", async () => {
  const root = await admin("root");
  const child = await admin("child", root);
  const { slug } = await service.project();
  // The proxy keeps the child's revoke back until the mint has begun. The root's revoke comes first, and passes.
  const revokes = [];
  const proxy = createServer((incoming, response) => {
    const passOn = () => forward(incoming, response, service.origin + incoming.url);
    if (incoming.url.endsWith("/RevokeKey") && revokes.push(passOn) === 2) return;
    passOn();
  });
  // This holds the mint up after its caller has been checked, and holds up nothing else.
  const commit = await holdTransaction(service.sql, (sql) => sql`lock table strathon_auth.idempotency_keys`);
  const program = start(process.execPath, [MAIN, "keys", "leaked", "--revoke", "--minted-since", "1h"], {
    env: { ...envOf(DEV_KEY), STRATHON_ENDPOINT: await listening(proxy) },
    input: root.key,
  });
  await eventually(() => expect(revokes).toHaveLength(2));
  expect((await service.rest("GET", `/v1/api_keys/${root.id}`)).json.revoked_at).not.toBeNull();
  const minting = service.rest("POST", "/v1/api_keys", { name: "late" }, child.key, {
    "strathon-project": slug,
    "idempotency-key": "k",
  });
  await writesBlocked(service.sql, 1);
  const [, revokeChild] = revokes;
  revokeChild();
  await writesBlocked(service.sql, 2);
  await commit();
  const { status, json } = await minting;
  expect([status, (await program.exited).code, ...(await statuses(child, json))]).toEqual([201, 6, 401, 401]);
});

test("a key that cannot be revoked stops neither the others nor the report, which holds no key even in a name", async () => {
  const [stuck, other] = [await service.mint({}, (await service.project()).api_key), await service.mint()];
  await service.sql`update strathon_auth.api_keys set name = ${other.key} where id = ${other.id}`;
  const commit = await holdTransaction(
    service.sql,
    (sql) => sql`select from strathon_auth.api_keys where id = ${stuck.id} for share`,
  );
  const { code, stdout, stderr } = await leaked(["--revoke"], `${stuck.key} ${other.key}`);
  await commit();
  expect([code, ...(await statuses(stuck, other))]).toEqual([5, 200, 401]);
  expect([stdout, stderr]).toEqual([
    expect.stringContaining("revoked just now"),
    expect.stringMatching(/^Could not revoke "test"/),
  ]);
});

test("the caller's own key goes last", async () => {
  const own = { key: (await service.project()).api_key };
  const [other, minted] = [await service.mint({}, own.key), await service.mint({}, own.key)];
  const { code, stderr } = await leaked(["--revoke", "--minted-since", "1h"], `${own.key} ${other.key}`, own.key);
  expect([code, ...(await statuses(own, other, minted))]).toEqual([6, 401, 401, 401]);
  expect(stderr).toMatch(/Revoked 3.*was revoked last/s);
});

test("descendants beyond one page are all listed", async () => {
  const { id: projectId, api_key } = await service.project();
  const { key_id } = (await service.verify(api_key)).json;
  await insertBulkKeys(service.sql, 1500, { projectId });
  await service.sql`
    insert into strathon_auth.audit_events (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id)
    select project_id, 'api_key.create', 'api_key', ${key_id}, 'n', 'api_key', id from strathon_auth.api_keys where name like 'bulk %'`;
  expect((await leaked([], api_key)).stdout).toMatch(/minted +1500 keys.*and 1480 older/s);
});

test("300 MB with no line break pass through a heap of 48", async () => {
  const { key } = await service.mint();
  const program = start(process.execPath, ["--max-old-space-size=48", MAIN, "keys", "leaked"], {
    env: envOf(DEV_KEY),
    input: null,
  });
  for (let n = 0; n < 300; n++) {
    if (!program.child.stdin.write(`${randomKey()} `.padEnd(1e6, "text "))) await once(program.child.stdin, "drain");
  }
  program.child.stdin.end(key);
  expect(await program.exited).toMatchObject({ code: 6, stderr: expect.stringMatching(/^300 more/) });
});
