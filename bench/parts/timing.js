// Can refusals be told apart by how long they take?
import assert from "node:assert/strict";
import { randomBytes, randomInt } from "node:crypto";
import { once } from "node:events";
import { connect } from "node:net";
import { keyOf, manage } from "../keys.js";
import { median, percentile, printTable } from "../stats.js";

const SAMPLES = 4000;
const BLOCKS = 20;
const guessUnder = (prefix) => prefix.slice(0, 12) + randomBytes(27).toString("base64url");

/** `revokedKey` must be revoked, and key 1 live. Each kind keeps to one prefix, as someone probing it would. */
async function measureTiming(origin, revokedKey) {
  const socket = connect({ port: new URL(origin).port, host: "127.0.0.1", noDelay: true });
  async function microseconds(key, status) {
    const request = Buffer.from(`GET /v1/verify HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer ${key}\r\n\r\n`);
    const sentAt = performance.now();
    socket.write(request);
    const [reply] = await once(socket, "data");
    const took = (performance.now() - sentAt) * 1000;
    assert.equal(reply.toString("latin1", 9, 12), status);
    return took;
  }
  const kinds = Object.entries({
    "unknown prefix": () => guessUnder(keyOf(-1)),
    "another unknown prefix (control)": () => guessUnder(keyOf(-2)),
    "wrong digest under a real prefix": () => guessUnder(keyOf(1)),
    "revoked key": () => revokedKey,
  });

  const rows = [];
  for (const state of ["idle", "busy"]) {
    const samples = kinds.map(() => []);
    for (let n = 0; n < SAMPLES * kinds.length; n++) {
      if (state === "busy" && n % 10 === 0) await microseconds(keyOf(1), "200");
      const kind = randomInt(kinds.length);
      samples[kind].push(await microseconds(kinds[kind][1](), "401"));
    }
    // The difference is taken block by block, so that its spread shows what is noise.
    const block = (times, n) => median(times.slice((n * times.length) / BLOCKS, ((n + 1) * times.length) / BLOCKS));
    for (const [kind, times] of samples.entries()) {
      const gaps = Array.from({ length: BLOCKS }, (_, n) => block(times, n) - block(samples[0], n));
      const [low, middle, high] = [0.1, 0.5, 0.9].map((share) => percentile(gaps, share).toFixed(1));
      const spread = (percentile(times, 0.75) - percentile(times, 0.25)).toFixed(0);
      rows.push([
        state,
        kinds[kind][0],
        median(times).toFixed(0),
        spread,
        kind === 0 ? "" : `${middle} (${low} to ${high})`,
      ]);
    }
  }
  socket.destroy();
  return { header: ["Real key", "Refusal", "Median µs", "Interquartile µs", "Gap to unknown prefix, µs"], rows };
}

export async function timing(stage, { undisturbed }) {
  const service = await stage.service(await stage.storeKeys("fleet", 100_000));
  const { id, key } = await manage(service, "POST", "/v1/api_keys", { name: "revoked" });
  await manage(service, "DELETE", `/v1/api_keys/${id}`);
  const { header, rows } = await undisturbed("timing", () => measureTiming(service.origin, key));
  printTable(header, rows);
}
