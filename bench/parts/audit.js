// Sealing and verifying a long audit log, and what sealing costs minting.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { ADMIN, fillService, keysUpTo, PROJECT } from "../keys.js";
import { wrk } from "../load.js";
import { megabytes, printTable, whole } from "../stats.js";

const EVENTS = 1_000_000;
const MAIN = new URL("../../dist/src/cli/main.js", import.meta.url).pathname;

/** The events that minting this many keys would have left, and a hundred keys to verify meanwhile. */
async function fillEvents(sql, count) {
  await sql`
    insert into strathon_auth.audit_events (occurred_at, project_id, action, actor_type, actor_id, actor_display,
      resource_type, resource_id, request_id, source_ip, user_agent, after_state)
    select at, ${PROJECT}::uuid, 'api_key.create', 'api_key', ${PROJECT}, 'admin', 'api_key', id, gen_random_uuid(),
      '192.0.2.1', 'deploy/1.0', jsonb_build_object('id', id, 'project_id', ${PROJECT}::text, 'name', 'exporter ' || n,
        'key_prefix', 'stra_' || left(id::text, 7), 'scopes', '["traces:write", "policies:read"]'::jsonb, 'created_at', at,
        'revoked_at', null, 'expires_at', null, 'deprecated_at', null, 'rotated_from_id', null, 'allowed_ips', null,
        'metadata', '{}'::jsonb, 'disabled', false, 'limits', null)
    from (select n, gen_random_uuid() as id, now() - n * interval '1 s' as at from generate_series(${count}::int, 1, -1) n) made`;
  await fillService(sql, 100);
}

/** Runs the command line, and gives its seconds and its peak RSS. */
async function timeCommand({ origin }, args) {
  const startedAt = performance.now();
  const env = { STRATHON_ENDPOINT: origin, STRATHON_API_KEY: ADMIN };
  const child = spawn(process.execPath, [MAIN, ...args], { env, stdio: ["ignore", 2, 2] });
  let peak = 0;
  const watch = setInterval(() => {
    try {
      peak = megabytes(child.pid, "VmHWM");
    } catch {
      // It has just ended.
    }
  }, 200);
  const [code] = await once(child, "exit");
  clearInterval(watch);
  assert.equal(code, 0);
  return [(performance.now() - startedAt) / 1000, peak];
}

/** The events are written under the latest release's schema, and today's service upgrades it. */
export async function sealing(stage) {
  const database = await stage.storeKeys("released_audit", EVENTS, fillEvents);
  const keys = stage.file("keys-100", keysUpTo(100).join("\n"));
  const sealed = () =>
    stage.withSql(
      database,
      async (sql) => (await sql`select max(size)::int from strathon_auth.audit_checkpoints`)[0].max,
    );

  const startedAt = performance.now();
  const service = await stage.service(database);
  const during = await wrk(service.origin, 5, "rest", keys);
  while ((await sealed()) < EVENTS) await sleep(500);
  const sealingRow = ["Sealing", (performance.now() - startedAt) / 1000, megabytes(service.pid, "VmHWM")];
  const after = await wrk(service.origin, 5, "rest", keys);
  const rows = [sealingRow, ["audit verify", ...(await timeCommand(service, ["audit", "verify"]))]];
  printTable(
    [`${whole(EVENTS)} events`, "Seconds", "Peak RSS MB"],
    rows.map(([name, seconds, peak]) => [name, whole(seconds), peak]),
  );
  printTable(
    ["Busy keys", "Requests/s", "p99 ms"],
    Object.entries({ "While sealing": during, Afterwards: after }).map(([name, { rate, p99 }]) => [
      name,
      whole(rate),
      p99.toFixed(1),
    ]),
  );
}

export async function minting(stage, { race }) {
  const admin = stage.file("keys-admin", ADMIN);
  const released = await stage.releasedService(await stage.storeKeys("released_minting", 100));
  const service = await stage.service(await stage.storeKeys("minting", 100));
  await race(
    [
      ["minting", wrk, service, "mint", admin],
      ["minting, 0.2.0", wrk, released, "mint", admin],
    ],
    [["minting", "minting, 0.2.0"]],
  );
}
