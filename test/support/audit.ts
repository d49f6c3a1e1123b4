import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { tempDir } from "./cleanup.js";
import { eventually } from "./process.js";
import { DEFAULT_PROJECT } from "./service.js";

/** A new signing key, in files. `env` gives it to a replica. */
export function writeSigningKey() {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519");
  const [privateFile, publicFile] = [join(tempDir(), "private.pem"), join(tempDir(), "public.pem")];
  writeFileSync(privateFile, privateKey.export({ type: "pkcs8", format: "pem" }));
  writeFileSync(publicFile, publicKey.export({ type: "spki", format: "pem" }));
  return { publicKey, privateFile, publicFile, env: { STRATHON_AUTH_AUDIT_KEY_FILE: privateFile } };
}

/** Writes events as any replica would. Event number n has `after_state.n`, and is n ms after `since`. */
export function insertBulkEvents(sql, count, { projectId = DEFAULT_PROJECT, since = sql`now()` } = {}) {
  return sql`
    insert into strathon_auth.audit_events
      (occurred_at, project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id, after_state)
    select ${since} + n * interval '1 ms', ${projectId}::uuid, 'api_key.update', 'system', 'test', 'test', 'api_key',
      gen_random_uuid(), jsonb_build_object('n', n)
    from generate_series(1, ${count}::int) n`;
}

/** Resolves when no event waits to be sealed. */
export function allSealed(sql, timeout = 30_000) {
  const waiting = () =>
    sql`select from strathon_auth.audit_queue union all select from strathon_auth.audit_backlog limit 1`;
  return eventually(async () => expect(await waiting()).toHaveLength(0), timeout);
}

/** Runs SQL as a database's owner who means harm: with the audit log's triggers off. */
export function tamper(sql, statements) {
  return sql.begin((tx) =>
    tx.unsafe(`alter table strathon_auth.audit_events disable trigger user; ${statements};
      alter table strathon_auth.audit_events enable trigger append_only, enable always trigger queue_for_sealing`),
  );
}

/** A project's sealed events, in order. */
export async function sealedEvents(service, key, project) {
  const events = [];
  for (let cursor = ""; cursor !== null; ) {
    const headers = project && { "strathon-project": project };
    const { json } = await service.rest("GET", `/v1/audit/export?limit=1000&cursor=${cursor}`, undefined, key, headers);
    events.push(...json.lines.map((line) => JSON.parse(line)));
    cursor = json.next_cursor;
  }
  return events;
}
