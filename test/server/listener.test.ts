import { once } from "node:events";
import { constants } from "node:http2";
import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { connect as connectTls } from "node:tls";
import { describe, expect, test, vi } from "vitest";
import { LIMITS } from "../../src/server/http.js";
import { listen } from "../../src/server/listener.js";
import { writeCertificate } from "../support/certificate.js";
import { defer, tempDir } from "../support/cleanup.js";
import { http } from "../support/service.js";
import { h2Response, h2Session } from "../support/wire.js";

async function listenWith(limits, tls) {
  const handle = (request, response) => request.resume().on("end", () => response.end(request.httpVersion));
  const listener = await listen(
    { request: handle, stream: (_stream, _headers, handOver) => handOver() },
    { host: "127.0.0.1", port: 0, tls, limits: { ...LIMITS, ...limits } },
  );
  defer(() => listener.close(0));
  return { dismiss: listener.dismiss, port: listener.port, origin: `http://127.0.0.1:${listener.port}` };
}

const closed = (emitter) => new Promise((resolve) => emitter.on("error", () => {}).on("close", resolve));

/** Sends `start` and then a byte now and then. Resolves with what came back once the server hangs up. */
async function trickle(socket, start, byte = "") {
  let received = "";
  socket.on("data", (chunk) => {
    received += chunk;
  });
  socket.write(start);
  const dripping = setInterval(() => socket.write(byte), 20);
  await closed(socket);
  clearInterval(dripping);
  return received;
}

test("the HTTP/2 preface may come in pieces, and HTTP/1.1 may start like it", async () => {
  const { port } = await listenWith({});
  async function firstReply(text) {
    const socket = connect({ port, host: "127.0.0.1", noDelay: true });
    defer(() => socket.destroy());
    for (const byte of text) {
      socket.write(byte);
      await sleep(1);
    }
    return (await once(socket, "data"))[0];
  }
  const SETTINGS_FRAME = 4;
  expect((await firstReply("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"))[3]).toBe(SETTINGS_FRAME);
  expect(String(await firstReply("PROPFIND / HTTP/1.1\r\nHost: x\r\n\r\n"))).toMatch(/^HTTP\/1.1 200/);
});

describe("slow callers are dropped", () => {
  test.each([
    ["silent", "", "", /^$/],
    ["with half a preface", "PRI * HT", "", /^$/],
    ["with endless headers", "GET / HTTP/1.1\r\nHost: ", "x", /^(HTTP\/1.1 408|$)/],
    ["with an endless body", "POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 99999\r\n\r\n", "x", /^(HTTP\/1.1 408|$)/],
  ])("%s", async (_, start, byte, answer) => {
    const { port } = await listenWith({ slowMs: 200 });
    expect(await trickle(connect(port, "127.0.0.1"), start, byte)).toMatch(answer);
  });

  test("before and after a TLS handshake", async () => {
    const { cert, key } = await writeCertificate(tempDir());
    const { port } = await listenWith({ slowMs: 300 }, { cert, key });
    expect(await trickle(connect(port, "127.0.0.1"), "\x16\x03\x01\x02\x00", "\0")).toBe("");
    expect(await trickle(connectTls({ port, host: "127.0.0.1", servername: "localhost", ca: cert }), "")).toBe("");
  });

  test("with an endless HTTP/2 body, leaving the connection usable", async () => {
    // The preface must arrive within this limit too.
    const session = h2Session((await listenWith({ slowMs: 1000 })).origin);
    const stream = session.request({ ":method": "POST", ":path": "/" });
    await trickle(stream, "x", "x");
    expect(stream.rstCode).toBe(constants.NGHTTP2_CANCEL);
    expect(String((await h2Response(session.request({ ":path": "/" }))).body)).toBe("2.0");
  });
});

test("idle connections are closed on both protocols, but not within a load balancer's 60 s", async () => {
  const { port, origin } = await listenWith({ idleMs: 200 });
  expect(await trickle(connect(port, "127.0.0.1"), "GET / HTTP/1.1\r\nHost: x\r\n\r\n")).toMatch(/^HTTP\/1.1 200/);
  await closed(h2Session(origin));
  expect((await http((await listenWith({})).origin, "GET", "/")).headers["keep-alive"]).toBe("timeout=75");
});

test("connections that opened together reach their greatest age apart", async () => {
  // The clock moves only between rounds, so that a stall cannot carry it past every connection's age at once.
  vi.useFakeTimers({ toFake: ["performance"] });
  defer(() => vi.useRealTimers());
  const { origin } = await listenWith({ ageMs: 1000 });
  const rounds = [];
  const sessions = Array.from({ length: 30 }, () => h2Session(origin));
  for (let open = sessions; open.length > 0; open = sessions.filter(({ closed }) => !closed)) {
    const responses = await Promise.all(open.map((session) => h2Response(session.request({ ":path": "/" }))));
    expect(new Set(responses.map(({ status }) => status))).toEqual(new Set([200]));
    rounds.push(open.length);
    await sleep(30);
    vi.advanceTimersByTime(50);
  }
  expect(new Set(rounds).size).toBeGreaterThan(1);
});

test("a dismissed connection that is idle is asked to leave at its next request, not before", async () => {
  const { origin, dismiss } = await listenWith({});
  const session = h2Session(origin);
  const call = () => Promise.all([h2Response(session.request({ ":path": "/" })), http(origin, "GET", "/")]);
  await call();
  dismiss();
  await sleep(50);
  expect(session.closed).toBe(false);
  const told = once(session, "goaway");
  expect(await call()).toMatchObject([{ status: 200 }, { status: 200, headers: { connection: "close" } }]);
  await told;
});

test("headers, streams and connections are bounded", async () => {
  const { port, origin } = await listenWith({ connections: 3 });
  const cookie = (size) => ({ cookie: "x".repeat(size) });
  const session = h2Session(origin);
  expect((await once(session, "remoteSettings"))[0].maxConcurrentStreams).toBe(1000);
  expect((await h2Response(session.request({ ":path": "/", ...cookie(30_000) }))).status).toBe(200);
  expect((await h2Response(session.request({ ":path": "/", ...cookie(40_000) }))).status).toBeUndefined();
  expect((await http(origin, "GET", "/", { headers: cookie(30_000) })).status).toBe(200);
  expect((await http(origin, "GET", "/", { headers: cookie(40_000) })).status).toBe(431);

  await Promise.all([h2Session(origin), h2Session(origin)].map((extra) => once(extra, "connect")));
  expect(await trickle(connect(port, "127.0.0.1"), "GET / HTTP/1.1\r\nHost: x\r\n\r\n")).toBe("");
});
