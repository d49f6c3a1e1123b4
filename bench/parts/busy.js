// A hundred keys, each used many times a lease.
import { keyOf, keysUpTo } from "../keys.js";
import { h2load, wrk } from "../load.js";

/** Node's HTTP server with nothing to do but send the service's own answer. */
export async function bareServers(stage, { origin }) {
  const BODY = await (await fetch(`${origin}/v1/verify`, { headers: { authorization: `Bearer ${keyOf(1)}` } })).text();
  return [await stage.server("peers/bare.js", { BODY }), await stage.server("peers/bare.js", { BODY, TOGETHER: "1" })];
}

export async function busy(stage, { race }) {
  // A process for each protocol, as each peer has.
  const start = async () => stage.service(await stage.storeKeys("fleet", 100_000));
  const [ours, grpc, connect] = [await start(), await start(), await start()];
  const [bare, together] = await bareServers(stage, ours);
  const keys = stage.file("keys-100", keysUpTo(100).join("\n"));
  const frame = stage.file(
    "grpc-frame",
    Buffer.concat([Buffer.from([0, 0, 0, 0, 50, 0x0a, 48]), Buffer.from(keyOf(1))]),
  );
  const theirKeys = stage.file("keys-better-auth", "");
  const theirs = { DATABASE_URL: await stage.createDatabase("better_auth"), KEYS_FILE: theirKeys };
  await race(
    [
      ["REST, busy keys", wrk, ours, "rest", keys],
      ["bare node:http", wrk, bare, "rest", keys],
      ["bare node:http, writing together", wrk, together, "rest", keys],
      [
        "REST, busy keys, 0.2.0",
        wrk,
        await stage.releasedService(await stage.storeKeys("released", 100_000)),
        "rest",
        keys,
      ],
      ["Better Auth", wrk, await stage.server("peers/better-auth.js", theirs), "rest", theirKeys],
      ["gRPC, busy key", h2load, grpc, frame, 130],
      ["empty grpc-js handler", h2load, await stage.server("peers/grpc-js.js"), frame, 5],
      ["Connect, busy keys", wrk, connect, "connect", keys],
      ["empty connectNodeAdapter handler", wrk, await stage.server("peers/connect.js"), "connect", keys],
    ],
    [
      ["REST, busy keys", "bare node:http"],
      ["REST, busy keys", "bare node:http, writing together"],
      ["REST, busy keys", "REST, busy keys, 0.2.0"],
      ["REST, busy keys", "Better Auth"],
      ["gRPC, busy key", "empty grpc-js handler"],
      ["Connect, busy keys", "empty connectNodeAdapter handler"],
    ],
  );
}
