import { expect, test } from "vitest";
import { dump, holdAuditLog, writesBlocked } from "../support/database.js";
import { eventually } from "../support/process.js";
import { rpcClient } from "../support/protocols.js";
import { DEV_KEY, randomKey, startReplica, startService } from "../support/service.js";

const mint = (replica, idempotencyKey, body = { name: "once" }, key = DEV_KEY) =>
  replica.rest("POST", "/v1/api_keys", body, key, { "idempotency-key": idempotencyKey });
const minted = ({ sql }) => sql`select id from strathon_auth.api_keys where name = 'once'`;

test("simultaneous and repeated mints make one key, across replicas and protocols", async () => {
  const service = await startService();
  const replicas = [service, await startReplica(service.url)];
  await Promise.all(replicas.map((replica) => replica.fillPool()));
  const token = randomKey();
  expect((await mint(service, token, { name: "" })).status).toBe(400);

  const answers = await Promise.all(Array.from({ length: 16 }, (_, n) => mint(replicas[n % 2], token)));
  expect(answers.map(({ status }) => status).sort()).toEqual([201, ...Array(15).fill(409)]);
  const [{ id }, ...others] = await minted(service);
  expect([others, answers.every(({ text }) => text.includes(id))]).toEqual([[], true]);
  expect(await rpcClient("grpc-js", service.origin)("CreateKey", {}, DEV_KEY, { "idempotency-key": token })).toEqual({
    code: "already_exists",
    message: expect.stringContaining(id),
  });
  expect(await dump(service.sql)).not.toContain(token.slice(12));

  expect((await mint(service, token, undefined, (await service.project()).api_key)).status).toBe(201);
  for (const bad of ["", "x".repeat(256)]) expect((await mint(service, bad)).json.detail).toMatch(/^Idempotency-Key: /);
});

test("a crash before the commit leaves the Idempotency-Key free, and one after it leaves it spent", async () => {
  const first = await startService();
  const commit = await holdAuditLog(first.sql);
  const cutOff = mint(first, "a").catch(() => "no answer");
  await writesBlocked(first.sql, 1);
  await first.stop("SIGKILL");
  await commit();
  const second = await startReplica(first.url);
  const { status, json } = await mint(second, "a");
  expect([await cutOff, status, (await minted(first)).length]).toEqual(["no answer", 201, 1]);

  // A rotation waits out the lease between its commit and its answer.
  const rotate = (replica) =>
    replica.rest("POST", `/v1/api_keys/${json.id}/rotate`, {}, DEV_KEY, { "idempotency-key": "b" });
  rotate(second).catch(() => {});
  await eventually(async () => expect(await minted(first)).toHaveLength(2));
  await second.stop("SIGKILL");
  const repeat = await rotate(await startReplica(first.url));
  const [successor, ...others] = (await minted(first)).filter(({ id }) => id !== json.id);
  expect([repeat.status, repeat.text.includes(successor.id), others]).toEqual([409, true, []]);
});
