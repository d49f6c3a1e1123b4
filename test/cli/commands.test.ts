import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { cli, freePort, ROOT } from "../support/process.js";
import { DEV_KEY, inHours, randomKey, startService, UNKNOWN_ID } from "../support/service.js";

let service = null;
let env = null;

beforeAll(async () => {
  service = await startService();
  env = { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY };
});

const run = (line, more = {}, input = "") => cli(line.split(" "), { ...env, ...more }, input);
async function json(line, ...rest) {
  const { stdout, stderr, code } = await run(`${line} --json`, ...rest);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}
const hoursUntil = (time) => Math.round((Date.parse(time) - Date.now()) / 3_600_000);

test("a key's life, with the new key alone on stdout", async () => {
  const created = await run(
    "keys create --name ci --scope a:b,c:d --scope e:f --expires-in 30d --allow-ip 192.0.2.0/24 --metadata url=a=b",
  );
  expect(created.stdout).toMatch(/^stra_[\w-]{43}\n$/);
  const verify = (flags, key) => json(`keys verify ${flags}`, { STRATHON_API_KEY: "" }, key);
  const { key_id: id, ...identity } = await verify(
    "--scope c:d --client-ip 192.0.2.1",
    `\ufeff${created.stdout.trim()}\r\n`,
  );
  expect(identity).toMatchObject({ name: "ci", scopes: ["a:b", "c:d", "e:f"], metadata: { url: "a=b" } });
  expect([hoursUntil(identity.expires_at), created.stderr.includes(id)]).toEqual([720, true]);

  expect(await json(`keys update ${id} --name cd --disable --expires-at 2999-01-01`)).toMatchObject({
    name: "cd",
    disabled: true,
    metadata: { url: "a=b" },
  });
  await json(`keys update ${id} --enable --never-expires --allow-any-ip --clear-metadata`);
  const stored = await json(`keys get ${id}`);
  expect(stored).toEqual((await service.rest("GET", `/v1/api_keys/${id}`)).json);
  expect([stored.disabled, stored.expires_at, stored.allowed_ips, stored.metadata]).toEqual([false, null, null, {}]);

  const rotated = await run(`keys rotate ${id} --grace 2h`);
  expect(rotated.stdout).toMatch(/^stra_[\w-]{43}\n$/);
  expect([
    (await verify("--scope a:b", rotated.stdout)).name,
    hoursUntil((await json(`keys get ${id}`)).expires_at),
  ]).toEqual(["cd", 2]);
  expect(await run(`keys revoke ${id}`)).toMatchObject({ code: 0, stdout: "" });
  expect(await run("keys verify", {}, created.stdout)).toMatchObject({
    code: 3,
    stderr: "strathon-auth: Invalid API key\n",
  });
  expect([
    (await run("keys list")).stdout.includes(id),
    (await run("keys list --include-revoked")).stdout.includes(id),
  ]).toEqual([false, true]);

  const events = await json(`audit list --since 1h --action api_key.revoke`);
  expect(events).toMatchObject([{ resource: { id }, actor: { type: "api_key", display: "Local development" } }]);
  expect(await json(`audit get ${events[0].id}`)).toEqual(events[0]);
  expect(await json("audit list --limit 2")).toHaveLength(2);
  expect(await json("audit list --action none")).toEqual([]);
});

test("projects", async () => {
  const { stdout } = await run("projects create --name Acme --slug acme --scope a:b");
  expect((await service.verify(stdout.trim())).json.scopes).toEqual(["a:b"]);
  await json("projects update acme --name Acme2");
  expect((await run("projects get acme")).stdout).toMatch(/^name +Acme2$/m);
  expect(await json("projects delete acme")).toEqual({ slug: "acme", deleted: true });
  expect(await json("projects list")).toMatchObject([{ slug: "default" }]);
  expect((await run("projects list --include-deleted")).stdout).toMatch(
    /^ID +SLUG +CREATED_AT +DELETED_AT +NAME\n\S+ +acme +\S+Z +\S+Z +Acme2\n/,
  );
});

test("--unused-for finds stale keys, counting a key never used from its creation", async () => {
  const [never, longAgo, lately] = await Promise.all(
    ["never", "long ago", "lately"].map((name) => service.mint({ name })),
  );
  await service.mint({ name: "new" });
  await service.sql`update strathon_auth.api_keys set created_at = now() - interval '1 year' where id in ${service.sql([never.id, longAgo.id, lately.id])}`;
  await service.sql`insert into strathon_auth.api_key_usage values (${longAgo.id}, now() - interval '91 days'), (${lately.id}, now() - interval '89 days')`;
  expect((await json("keys list --unused-for 90d")).map(({ name }) => name).sort()).toEqual(["long ago", "never"]);
});

test("keys are named by name, prefix or id, in any project, and never by guess", async () => {
  const { slug, api_key } = await service.project();
  const [agent] = [
    await service.mint({ name: "agent", expires_at: inHours(5) }, api_key),
    await service.mint({ name: "agent-2" }, api_key),
  ];
  const there = (line) => json(`${line} --project ${slug}`);
  const names = async (flags) => (await there(`keys list ${flags}`)).map(({ name }) => name);
  const called = ["agent", agent.key_prefix, agent.key_prefix.slice(0, 10), agent.id.slice(0, 8)];
  for (const { id } of await Promise.all(called.map((text) => there(`keys get ${text}`)))) expect(id).toBe(agent.id);
  expect(
    await Promise.all(["--search T-2", "--expires-within 6h", `--created-by ${api_key.slice(0, 12)}`].map(names)),
  ).toEqual([["agent-2"], ["agent"], ["agent-2", "agent"]]);
  expect(await there("usage --key agent")).toHaveLength(24);

  const rotation = `keys rotate agent --project ${slug} --idempotency-key once`;
  expect((await run(rotation)).stderr).toMatch(/which expires in 5 hours, at \S+Z\./);
  const refused = await Promise.all(
    [
      rotation.replace("agent", agent.id),
      ...["agent", "agen", agent.key].map((text) => `keys revoke ${text} --project ${slug}`),
    ].map((line) => run(line)),
  );
  expect(refused).toMatchObject([
    { code: 1, stderr: expect.stringContaining("already made key") },
    { code: 2, stderr: expect.stringMatching(new RegExp(`matches several keys: .* live; ${agent.id} .* rotated`)) },
    { code: 4 },
    { code: 2, stderr: expect.stringMatching(/^strathon-auth: "stra_.{7}\.\.\.": is a whole key/) },
  ]);
  await service.sql`update strathon_auth.api_keys set expires_at = now() where id = ${agent.id}`;
  expect((await there("keys get agent")).rotated_from_id).toBe(agent.id);
  await there("keys revoke agent-2");
  expect((await there("keys get agent-2")).revoked_at).not.toBeNull();

  const filter = ["--filter", 'action ew "revoke" or action ew "rotate"', "--action", "api_key.rotate"];
  const events = JSON.parse((await cli(["audit", "list", "--json", "--project", slug, ...filter], env)).stdout);
  expect(events).toEqual([await there(`audit get ${events[0].id.slice(0, 8)}`)]);
});

test("serve --help lists every variable that it reads, as the manual does", async () => {
  const variablesIn = (text) => [...new Set(text.match(/\b(?:STRATHON_\w+|DATABASE_URL)/g))].sort();
  const read = variablesIn(readFileSync(`${ROOT}src/server/config.ts`, "utf8"));
  expect(variablesIn((await run("serve --help")).stdout)).toEqual(read);
  expect(variablesIn(readFileSync(`${ROOT}docs/configuration.md`, "utf8"))).toEqual(expect.arrayContaining(read));
});

test("control characters never reach the terminal, and JSON keeps them", async () => {
  const name = "a\u001b[2J\u009b\u007f\r\n\u202eb";
  const { id, key } = await service.mint({ name, scopes: ["*"], metadata: { [name]: name } });
  await service.mint({}, key);
  const [event] = await json("audit list");
  const lines = ["keys list", `keys get ${id}`, `audit get ${event.id}`, "keys verify"].flatMap((line) => [
    line,
    `${line} --json`,
  ]);
  for (const line of [...lines, `keys --${name}`, `keys create --name x --scope ${name}`]) {
    const { stdout, stderr } = await run(line, {}, key);
    expect(stdout + stderr).toContain("a\\u001b[2J");
    expect((stdout + stderr).replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
  }
  expect((await json(`keys get ${id}`)).name).toBe(name);
});

test("exit codes tell failures apart", async () => {
  const key = randomKey();
  const cases = [
    ["--help", {}, 0, /Exit codes/],
    ["projects delete default", {}, 1, /default project/],
    ["keys create", {}, 2, /--name/],
    ["keys create --name n --expires-in 30", {}, 2, /--expires-in: "30" is not a duration/],
    [`keys update ${UNKNOWN_ID}`, {}, 2, /nothing to change/],
    [`keys ${key}`, {}, 2, /unknown command/],
    ["import --from x --form=postgres://app:hunter2@db", {}, 2, /app:\.\.\.@db/],
    ["keys list", { STRATHON_ENDPOINT: "localhost" }, 2, /STRATHON_ENDPOINT/],
    ["keys list", { STRATHON_ENDPOINT: `${service.origin}/v1` }, 1, /STRATHON_ENDPOINT/],
    ["keys list", { STRATHON_API_KEY: "" }, 2, /STRATHON_API_KEY/],
    ["keys list", { STRATHON_API_KEY: key }, 3, /Invalid API key/],
    [`keys get ${UNKNOWN_ID}`, {}, 4, /not found/],
    ["keys list", { STRATHON_ENDPOINT: `http://127.0.0.1:${await freePort()}` }, 5, /STRATHON_ENDPOINT/],
  ];
  for (const [line, more, code, message] of cases) {
    const result = await run(line, more);
    expect([result.code, result.stdout + result.stderr]).toEqual([code, expect.stringMatching(message)]);
    expect(result.stderr).not.toContain(key);
  }
});
