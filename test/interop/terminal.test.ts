// What differs on a terminal. `script` supplies one.
import { expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { eventually, MAIN, ROOT, start } from "../support/process.js";
import { DEV_KEY, startService } from "../support/service.js";

const PAUSE_AFTER_PROMPT = `--import "${ROOT}test/support/pause-after-prompt.mjs"`;

function onTerminal(line, env, columns = 80) {
  return start("script", ["-qefc", `stty cols ${columns}; exec "${process.execPath}" "${MAIN}" ${line}`, "/dev/null"], {
    env,
    input: null,
  });
}

test("destroying asks first", async () => {
  const service = await startService();
  const env = { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY };
  const [{ id, key }, project] = [await service.mint(), await service.project()];
  for (const [line, secret] of [
    [`keys revoke ${id}`, key],
    [`projects delete ${project.slug}`, project.api_key],
  ]) {
    for (const [typed, code, status] of [
      ["\r", 1, 200],
      ["\x04", 1, 200],
      ["\x03", 1, 200],
      ["y\r", 0, 401],
    ]) {
      const program = onTerminal(line, env);
      await program.says(/(?:"test" \(stra_.{7}\), (?:never|last) used|Delete project).*\[y\/N\]/);
      program.child.stdin.write(typed);
      expect([(await program.exited).code, await service.status(secret)]).toEqual([code, status]);
    }
  }
  expect((await onTerminal(`keys revoke ${(await service.mint()).id} --yes`, env).exited).code).toBe(0);
});

test("a key is not echoed, even if it is pasted the moment that the prompt appears", async () => {
  const service = await startService();
  const program = onTerminal("keys verify", { STRATHON_ENDPOINT: service.origin, NODE_OPTIONS: PAUSE_AFTER_PROMPT });
  await program.says(/Paste the key/);
  program.child.stdin.write(`${DEV_KEY}\r`);
  const { stdout } = await program.exited;
  expect([stdout.includes("Local development"), stdout.includes(DEV_KEY)]).toEqual([true, false]);
});

test("a leak can be pasted, unseen, and is revoked only after a yes", async () => {
  const service = await startService();
  const { key } = await service.mint();
  const env = { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY, NODE_OPTIONS: PAUSE_AFTER_PROMPT };
  const program = onTerminal("keys leaked --revoke", env);
  await program.says(/Paste the text/);
  program.child.stdin.write(`a line\rKEY=${key}\r\x04`);
  await program.says(/Revoke "test" .*never used.*\[y\/N\]/);
  program.child.stdin.write("y\r");
  const { code, stdout } = await program.exited;
  expect([code, stdout.includes(key), await service.status(key)]).toEqual([6, false, 401]);
});

test("the list of projects shows each one's fullest limit, and whether it is suspended", async () => {
  const service = await startService();
  const { api_key } = await service.project(["traces:write"], "acme");
  const limits = [
    { amount: 1000, per: "total" },
    { amount: 5000, per: "month" },
  ];
  await service.rest("PATCH", "/v1/projects/acme", { limits });
  await service.verify(api_key, "?cost=999");
  await service.rest("PATCH", "/v1/projects/acme", { suspended: true });
  const env = { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY };
  const { stdout } = await onTerminal("projects list --near-limit", env).exited;
  expect(stdout).toMatch(/^NAME .*\r\nTest +acme .* suspended, 99% of 1000 in total\r\n$/);
});

test("tables fit the terminal, with the name first and times in words", async () => {
  const service = await startService();
  const env = { STRATHON_ENDPOINT: service.origin, STRATHON_API_KEY: DEV_KEY };
  const scopes = Array.from({ length: 20 }, (_, n) => `resource${n}:write`);
  for (const name of ["鍵🔑".repeat(100), "agent\u001b[2J"])
    await service.verify((await service.mint({ name, scopes })).key);
  await service.sql`update strathon_auth.api_keys set expires_at = now() + interval '3 days' where name like 'agent%'`;
  await eventually(async () => expect((await service.rest("GET", "/v1/usage/keys")).json.data).toHaveLength(2));
  for (const [line, atLeast80] of [
    [
      "keys list",
      /^NAME +PREFIX .*\nagent\\u001b\S* +stra_\S{7} +live +(\d+ seconds? ago|just now) +in 3 days.*\n(鍵🔑)+鍵?…/,
    ],
    ["audit list", /^RESOURCE +ACTION +WHEN +BY +EVENT.*\nagent\S+ +api_key.create .* Local dev/],
    ["projects list", /^NAME +SLUG +KEYS +CREATED\nDefault +default +3 /],
    ["usage --top", /^NAME +PREFIX +ACCEPTED.*\n.*█/],
    ["usage", /^START.*█/s],
  ]) {
    for (const columns of [30, 80, 200]) {
      const stdout = (await onTerminal(line, env, columns).exited).stdout.replaceAll("\r", "");
      // Each of these two takes two cells.
      const widths = stdout.split("\n").map((text) => text.replace(/鍵|🔑/gu, "..").length);
      expect(Math.max(...widths), stdout).toBeLessThanOrEqual(columns);
      if (columns >= 80) expect(stdout).toMatch(atLeast80);
    }
  }
});

test("logs are readable lines, and Ctrl-C stops the service", async () => {
  const program = onTerminal("serve", { DATABASE_URL: (await createDatabase()).url, STRATHON_AUTH_PORT: "0" });
  await program.says(/INFO.*listening on/);
  program.child.stdin.write("\x03");
  const { code, stdout } = await program.exited;
  expect([code, stdout.includes("stopped"), stdout.includes('"level"')]).toEqual([0, true, false]);
});

test("import shows a progress bar", async () => {
  const { url, sql } = await createDatabase();
  await sql.file(`${ROOT}test/fixtures/receiver.sql`);
  await sql`insert into public.api_keys select gen_random_uuid(), id, 'n', repeat('0', 64), 'stra_0000000', '{*}' from public.projects`;
  expect((await onTerminal(`import --from '${url}'`, { DATABASE_URL: url }).exited).stdout).toContain(
    "[========================================] 1/1 keys",
  );
});
