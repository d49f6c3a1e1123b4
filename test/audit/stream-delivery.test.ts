// Streams when endpoints, replicas and the database fail.
import { readFileSync } from "node:fs";
import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { allSealed, insertBulkEvents, sealedEvents } from "../support/audit.js";
import { startCluster } from "../support/cluster.js";
import { connectTo } from "../support/database.js";
import { metric } from "../support/metrics.js";
import { eventually, freePort, ROOT, start } from "../support/process.js";
import { DEV_KEY, http, startReplica, startService } from "../support/service.js";
import { LOOPBACK_ONLY, startEndpoint, streamsOf } from "../support/streams.js";
import { createLink } from "../support/tcp-proxy.js";

const KEYS = { categories: ["api_key"] };

async function setUp(answer) {
  const service = await startService({ ...LOOPBACK_ONLY, STRATHON_AUTH_METRICS_PORT: "0" });
  const [endpoint, streams] = [await startEndpoint(answer), streamsOf(service)];
  return { service, endpoint, streams, stream: await streams.create(endpoint.url, KEYS) };
}

test.each([
  ["a 410", 410, "0", "the endpoint answered 410"],
  ["three days of failures", 500, "3 days", "failed for three days: the endpoint answered 500"],
])("failures are retried, and after %s the stream pauses in its place", async (_, status, age, reason) => {
  const { service, endpoint, streams, stream } = await setUp((response) => void response.writeHead(503, "x").end("x"));
  const deliveries = (outcome) => metric(service, `stream_deliveries_total{outcome="${outcome}"}`);
  expect(await deliveries("failed")).toBe(0);
  const keys = [await service.mint(), await service.mint()];
  await streams.shows(stream, { enabled: true, events_behind: 2, last_error: "the endpoint answered 503" });
  await eventually(async () => expect(await metric(service, "streams_failing")).toBe(1));
  await endpoint.got(2);
  // The failures age while an attempt waits for its answer, so that the 503 of an earlier one cannot pause the stream.
  endpoint.answer = async (response) => {
    await service.sql`update strathon_auth.audit_streams set failing_since = now() - ${age}::text::interval`;
    response.writeHead(status).end();
  };
  await streams.shows(stream, { enabled: false, pause_reason: reason });
  expect((await sealedEvents(service, DEV_KEY)).at(-1)).toMatchObject({
    action: "audit_stream.update",
    actor: { type: "system" },
  });

  const failed = endpoint.posts.length;
  endpoint.answer = () => 200;
  await streams.patch(stream, { enabled: true });
  await streams.shows(stream, { enabled: true, events_behind: 0, last_error: null });
  expect(endpoint.posts.map(({ data }) => data.resource.id)).toEqual([
    ...Array(failed + 1).fill(keys[0].id),
    keys[1].id,
  ]);
  expect([await deliveries("failed"), await deliveries("delivered")]).toEqual([failed, 2]);
});

test("redirects, endless replies and silence are bounded, and hold up no other stream", async () => {
  const { service, endpoint: silent, streams, stream } = await setUp(() => {});
  const target = await startEndpoint();
  function* forever() {
    for (;;) yield Buffer.alloc(10_000);
  }
  const cases = [
    [
      (response) => void response.writeHead(307, { location: target.url }).end(),
      "the endpoint answered 307, and redirects are not followed",
    ],
    [(response) => void Readable.from(forever()).pipe(response), null],
    [(response) => void response.write("never ends"), null],
    [(response) => void response.socket.end("\u001b[2J nonsense"), "the request failed: HPE_INVALID_CONSTANT"],
    [(response) => void response.socket.write("HTTP/1.1 102 Wait\r\n\r\n".repeat(50)), "too many 1xx answers"],
  ];
  const made = [];
  for (const [answer, error] of cases)
    made.push([await streams.create((await startEndpoint(answer)).url, KEYS), error]);
  await service.mint();
  for (const [each, error] of made) await streams.shows(each, { last_error: error, events_behind: error ? 1 : 0 });
  await streams.shows(stream, { last_error: "no answer within 10 s" });
  expect([target.posts.length, new Set(silent.ids()).size]).toEqual([0, 1]);
});

test("killed replicas leave nothing undelivered, and one without the host posts nothing", async () => {
  const { service, endpoint, stream } = await setUp(() =>
    endpoint.posts.length === 20 ? void service.stop("SIGKILL") : 204,
  );
  await insertBulkEvents(service.sql, 60);
  await service.exited;
  const unlisting = await startReplica(service.url);
  await streamsOf(unlisting).shows(stream, { last_error: expect.stringContaining("STRATHON_AUTH_WEBHOOK_HOSTS") });
  expect(endpoint.posts).toHaveLength(20);
  await unlisting.stop("SIGKILL");
  const replicas = await Promise.all([1, 2].map(() => startReplica(service.url, LOOPBACK_ONLY)));
  await streamsOf(replicas[0]).shows(stream, { events_behind: 0 });
  const numbers = Array.from({ length: 60 }, (_, index) => index + 1);
  expect(endpoint.posts.map(({ data }) => data.after_state.n)).toEqual(numbers.toSpliced(20, 0, 20));
});

test("a failover that loses sealed events makes a stream skip no later one", async () => {
  const primary = await startCluster();
  const link = await createLink(primary.url);
  const service = await startReplica(link.url, LOOPBACK_ONLY);
  const [endpoint, sql] = [await startEndpoint(), connectTo(primary.url)];
  await streamsOf(service).create(endpoint.url, { all_projects: true });
  await streamsOf(service).create(`${endpoint.url}/own`, KEYS);
  await allSealed(sql);
  await primary.stop();
  const behind = await startCluster({ copyOf: primary.dataDir });
  await primary.start();
  await eventually(() => insertBulkEvents(sql, 5));
  await eventually(
    () => expect(endpoint.posts.filter(({ path }) => path === "/hook/own").length).toBeGreaterThan(4),
    40_000,
  );

  link.leadTo(behind.url);
  link.cut();
  const later = await insertBulkEvents(connectTo(behind.url), 3).then(
    () => connectTo(behind.url)`
    select id from strathon_auth.audit_events where actor_id = 'test' order by occurred_at`,
  );
  const ids = later.map(({ id }) => id);
  const postedTo = (to) => [
    ...new Set(
      endpoint.posts.filter(({ path, data }) => path === to && ids.includes(data.id)).map(({ data }) => data.id),
    ),
  ];
  await eventually(() => expect([postedTo("/hook"), postedTo("/hook/own")]).toEqual([ids, ids]), 40_000);
});

test("the guide's receiver takes a delivery, and refuses an unsigned one", async () => {
  const [service, port] = [await startService(LOOPBACK_ONLY), await freePort()];
  const origin = `http://127.0.0.1:${port}`;
  const { secret } = await streamsOf(service).create(origin);
  const [, code] = /```js\n(.*?)```/s.exec(readFileSync(`${ROOT}docs/webhooks.md`, "utf8"));
  const receiver = start(process.execPath, ["--input-type=module"], {
    input: code.replace("8080", port),
    env: { WEBHOOK_SECRET: secret },
  });
  await eventually(async () => expect((await http(origin, "POST", "/", { body: {} })).status).toBe(400));
  await receiver.says(new RegExp(`api_key.create ${(await service.mint()).id}`));
});
