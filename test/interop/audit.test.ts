import { expect, test } from "vitest";
import { allSealed, insertBulkEvents, sealedEvents, writeSigningKey } from "../support/audit.js";
import { tempDir } from "../support/cleanup.js";
import { MAIN, must, run } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, startService } from "../support/service.js";
import { blocks, buildGo, PATH } from "./tools.js";

test("Go's sumdb packages accept our roots, inclusion proofs and signed notes, and refuse changed ones", async () => {
  const key = writeSigningKey();
  const [service, program] = await Promise.all([startService(key.env), buildGo("auditcheck")]);
  const [notes, proofs] = [[], []];
  await service.mint({ name: 'é <&> "🔑"', metadata: { b: "1", a: "2" }, limits: [{ amount: 5, per: "day" }] });
  // Sizes on both sides of powers of two, reached by single events and by batches.
  for (const added of [0, 1, 1, 1, 1, 1, 1, 1, 7, 1, 1, 50]) {
    await insertBulkEvents(service.sql, added);
    await allSealed(service.sql);
    notes.push((await service.rest("GET", "/v1/audit/checkpoint")).text);
    for (const { id } of await sealedEvents(service, DEV_KEY)) {
      proofs.push((await service.rest("GET", `/v1/audit/events/${id}/verify`)).json);
    }
  }
  const events = await sealedEvents(service, DEV_KEY);
  const publicKey = key.publicKey.export({ type: "spki", format: "der" }).toString("base64");
  const evidence = { origin: `strathon-auth/${DEFAULT_PROJECT}`, publicKey, events, notes, proofs };
  const check = (changes) => run(program, [], { input: JSON.stringify({ ...evidence, ...changes }) });

  expect(proofs.length).toBeGreaterThan(100);
  expect(await check({})).toMatchObject({ stderr: "", stdout: `12 notes, ${proofs.length} proofs\n` });
  expect((await check({ events: events.with(1, events[0]) })).stderr).toMatch(/but should be/);
  expect((await check({ notes: [notes[0].replace(/\n\d+\n/, "\n0\n")] })).stderr).toMatch(/invalid signature/);
  expect((await check({ proofs: [{ ...proofs.at(-1), sequence_no: 1 }] })).stderr).toMatch(
    /invalid transparency proof/,
  );
});

test("the commands in docs/audit.md", async () => {
  const cwd = tempDir();
  const [makeKey, ...rest] = blocks("docs/audit.md", "sh");
  const shell = (script, env) =>
    must("bash", ["-euo", "pipefail", "-c", script.replaceAll("npx strathon-auth", `node "${MAIN}"`)], {
      cwd,
      env: { PATH, ...env },
    });
  const file = await shell(`${makeKey}printf %s "$STRATHON_AUTH_AUDIT_KEY_FILE"`);
  const service = await startService({ STRATHON_AUTH_AUDIT_KEY_FILE: file });
  await service.mint();
  await allSealed(service.sql);
  const output = await shell(rest.join("").replaceAll("localhost:4318", `127.0.0.1:${service.port}`), {
    STRATHON_ENDPOINT: service.origin,
    STRATHON_API_KEY: DEV_KEY,
  });
  expect(output.match(/^Verified .* that this key signed/gm)).toHaveLength(3);
  expect(output).toMatch(/valid +true.*MERKLE_ROOT.*anchored +true.*"anchored":true/s);
});
