// What differs on a terminal. `script` supplies one.
import { expect, test } from "vitest";
import { createDatabase } from "../support/database.js";
import { MAIN, ROOT, start } from "../support/process.js";
import { DEV_KEY, startService } from "../support/service.js";

function onTerminal(line, env) {
  return start("script", ["-qefc", `exec "${process.execPath}" "${MAIN}" ${line}`, "/dev/null"], { env, input: null });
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
      await program.says(/\[y\/N\]/);
      program.child.stdin.write(typed);
      expect([(await program.exited).code, await service.status(secret)]).toEqual([code, status]);
    }
  }
  expect((await onTerminal(`keys revoke ${(await service.mint()).id} --yes`, env).exited).code).toBe(0);
});

test("a pasted key is not echoed", async () => {
  const service = await startService();
  const program = onTerminal("keys verify", { STRATHON_ENDPOINT: service.origin });
  await program.says(/Paste the key/);
  program.child.stdin.write(`${DEV_KEY}\r`);
  const { stdout } = await program.exited;
  expect([stdout.includes("Local development"), stdout.includes(DEV_KEY)]).toEqual([true, false]);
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
