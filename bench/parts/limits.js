// Keys under limits: busy, spent and in a fleet, and how close four replicas come to a limit.
import { setTimeout as sleep } from "node:timers/promises";
import { createVerifier } from "../../dist/src/client/index.js";
import { fillReceiver, fillService, keysUpTo, manage, warm } from "../keys.js";
import { inProcess, wrk } from "../load.js";
import { printTable, whole } from "../stats.js";

const FLEET = 100_000;
const PER_SECOND = 500;
const SECONDS = 20;

async function fillLimited(sql, count) {
  await fillService(sql, count);
  await sql`update strathon_auth.api_keys set limits = '[{"amount": 1000000000, "per": "minute"}]'`;
  await sql`vacuum analyze`;
}

const startLimited = async (stage) => stage.service(await stage.storeKeys("limited", FLEET, fillLimited));

/** Counts the transactions that Postgres commits during a flood: each query of a replica is one. */
async function queriesPerSecond(stage, { origin, pid }, file) {
  const commits = () =>
    stage.withSql("postgres", async (sql) =>
      Number((await sql`select xact_commit from pg_stat_database where datname = 'limited'`)[0].xact_commit),
    );
  stage.runOnly(pid);
  const flood = wrk(origin, SECONDS + 12, "spent", file);
  await sleep(11_000);
  const before = await commits();
  await sleep(SECONDS * 1000);
  const count = (await commits()) - before;
  await flood;
  return count / SECONDS;
}

export async function limits(stage, { race }) {
  const limited = await startLimited(stage);
  const released = await stage.releasedService(await stage.storeKeys("released_limited", FLEET, fillLimited));
  const free = await stage.service(await stage.storeKeys("fleet", FLEET));
  const busy = stage.file("keys-100", keysUpTo(100).join("\n"));
  const { key } = await manage(limited, "POST", "/v1/api_keys", {
    name: "spent",
    limits: [{ amount: 1, per: "month" }],
  });
  await warm(limited, [key]);
  const spent = stage.file("key-spent", key);
  const theirKeys = stage.file("keys-better-auth", "");
  const theirs = {
    DATABASE_URL: await stage.createDatabase("better_auth_limited"),
    KEYS_FILE: theirKeys,
    LIMITED: "1",
  };
  await race(
    [
      ["REST, busy limited keys", wrk, limited, "rest", busy],
      ["REST, busy limited keys, 0.2.0", wrk, released, "rest", busy],
      ["REST, busy keys", wrk, free, "rest", busy],
      ["REST, a spent key", wrk, limited, "spent", spent],
      ["Better Auth, rate limit on", wrk, await stage.server("peers/better-auth.js", theirs), "rest", theirKeys],
      ["client, busy limited keys", inProcess, limited, "client", 100],
      ["one grpc-js call each, busy limited keys", inProcess, limited, "grpc", 100],
    ],
    [
      ["REST, busy limited keys", "REST, busy keys"],
      ["REST, busy limited keys", "REST, busy limited keys, 0.2.0"],
      ["REST, busy limited keys", "Better Auth, rate limit on"],
      ["REST, a spent key", "REST, busy keys"],
      ["client, busy limited keys", "one grpc-js call each, busy limited keys"],
    ],
  );
  console.log(
    `\nA flood on a spent key: ${(await queriesPerSecond(stage, limited, spent)).toFixed(1)} queries a second`,
  );
}

export async function limitedFleet(stage, { race }) {
  const DATABASE_URL = await stage.createDatabase("counted");
  await stage.withSql("counted", async (sql) => {
    await fillReceiver(sql, FLEET);
    await sql`alter table public.api_keys add used bigint not null default 0`;
  });
  const service = await startLimited(stage);
  await warm(service, keysUpTo(FLEET));
  const file = stage.file("keys-fleet", keysUpTo(FLEET).join("\n"));
  await race(
    [
      ["REST, a limited fleet", wrk, service, "rest", file],
      ["one UPDATE each", wrk, await stage.server("peers/update.js", { DATABASE_URL }), "rest", file],
    ],
    [["REST, a limited fleet", "one UPDATE each"]],
  );
}

/** Sends at random moments to random replicas, for whole seconds, without waiting for answers. */
async function offer(verifiers, key, rate) {
  const outcomes = [];
  const gapMs = () => (-Math.log(1 - Math.random()) / rate) * 1000;
  const start = Math.ceil(Date.now() / 1000) * 1000;
  for (let at = start; at < start + SECONDS * 1000; at += gapMs()) {
    if (at > Date.now()) await sleep(at - Date.now());
    const verifier = verifiers[Math.floor(Math.random() * verifiers.length)];
    outcomes.push(
      verifier.verify(`Bearer ${key}`).then(
        () => true,
        (failure) => (failure.code === "resource_exhausted" ? false : Promise.reject(failure)),
      ),
    );
  }
  return Promise.all(outcomes);
}

export async function accuracy(stage) {
  const name = await stage.storeKeys("fleet", FLEET);
  const replicas = await Promise.all([1, 2, 3, 4].map(() => stage.service(name)));
  const verifiers = replicas.map(({ origin }) => createVerifier({ endpoint: origin }));
  const rows = [];
  for (const share of [0.9, 3]) {
    const { key } = await manage(replicas[0], "POST", "/v1/api_keys", {
      name: "paced",
      limits: [{ amount: PER_SECOND, per: "second" }],
    });
    await Promise.all(verifiers.map((verifier) => verifier.verify(`Bearer ${key}`, { cost: 0 })));
    const outcomes = await offer(verifiers, key, share * PER_SECOND);
    const admitted = outcomes.filter(Boolean).length;
    const ofLimit = `${((100 * admitted) / (PER_SECOND * SECONDS)).toFixed(1)}%`;
    rows.push([`${share * 100}%`, whole(outcomes.length), whole(outcomes.length - admitted), ofLimit]);
  }
  await Promise.all(verifiers.map(({ close }) => close()));
  printTable([`Demand, of ${PER_SECOND} a second`, "Sent", "Refused", "Admitted, of the limit"], rows);
}
