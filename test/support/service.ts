import { randomBytes } from "node:crypto";
import { request } from "node:http";
import { expect } from "vitest";
import { createMigratedDatabase } from "./database.js";
import { eventually, freePort, LOCAL_ONLY, MAIN, start } from "./process.js";

export const DEV_KEY = "stra_dev_local_default_project_do_not_use_in_production";
export const DEV_KEY_ID = "00000000-0000-0000-0000-000000000010";
export const DEFAULT_PROJECT = "00000000-0000-0000-0000-000000000001";
export const UNKNOWN_ID = "99999999-9999-4999-8999-999999999999";
export const KEY_FORMAT = /^stra_[\w-]{43}$/;

export const randomKey = () => `stra_${randomBytes(32).toString("base64url")}`;
export const inHours = (hours) => new Date(Date.now() + hours * 3_600_000).toISOString();

/** One HTTP/1.1 request, with the target and the body sent exactly as given. */
export function http(origin, method, path, { key, body, headers = {}, ...options } = {}) {
  const payload = body === undefined || typeof body === "string" || Buffer.isBuffer(body) ? body : JSON.stringify(body);
  const sent = {
    ...(key && { authorization: `Bearer ${key}` }),
    ...(payload !== undefined && { "content-length": Buffer.byteLength(payload) }),
    ...headers,
  };
  return new Promise((resolve, reject) => {
    request(origin, { method, path, headers: sent, ...options }, (response) => {
      response.toArray().then((chunks) => {
        const text = Buffer.concat(chunks).toString();
        const json = text && response.headers["content-type"]?.includes("json") ? JSON.parse(text) : undefined;
        resolve({ status: response.statusCode, headers: response.headers, text, json });
      }, reject);
    })
      .on("error", reject)
      .end(payload);
  });
}

/** For a proxy that a test runs: sends a request that it received on to `url`, and relays the response. */
export function forward(incoming, response, url) {
  const relay = (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers));
  incoming.pipe(request(url, { method: incoming.method, headers: incoming.headers }, relay));
}

/** Waits for a started `serve` to listen, and adds the calls that tests make on it. */
export async function whenListening(program, env = {}) {
  const port = Number((await program.says(/listening on https?:\/\/\S+:(\d+)/))[1]);
  const origin = `http://127.0.0.1:${port}`;
  const rest = (method, path, body, key = DEV_KEY, headers = {}) => http(origin, method, path, { key, body, headers });
  async function created(path, body, key) {
    const response = await rest("POST", path, body, key);
    expect(response.status, response.text).toBe(201);
    return response.json;
  }
  return Object.assign(program, {
    env,
    port,
    origin,
    rest,
    mint: (body = {}, key = DEV_KEY) =>
      created("/v1/api_keys", { name: "test", scopes: ["traces:write"], ...body }, key),
    project: (scopes = ["*"], slug = `p-${randomBytes(6).toString("hex")}`) =>
      created("/v1/projects", { name: "Test", slug, api_key_scopes: scopes }),
    /** Opens all the pool's connections, which on a starved machine can take longer than a call may wait. */
    fillPool: (timeout) => eventually(() => Promise.all(Array.from({ length: 20 }, () => program.mint())), timeout),
    verify: (key, query = "") => http(origin, "GET", `/v1/verify${query}`, { key }),
    status: async (key, query) => (await program.verify(key, query)).status,
  });
}

/** The setting for a replica that a test restarts. A port that the system chose could go to another test in between. */
export const reservedPort = async () => ({ STRATHON_AUTH_PORT: String(await freePort()) });

/** A real `serve` process on a free port, with the dev key seeded. */
export function startReplica(url, extra = {}, nodeArgs = [], main = MAIN) {
  const env = {
    DATABASE_URL: url,
    STRATHON_AUTH_HOST: "127.0.0.1",
    STRATHON_AUTH_PORT: "0",
    STRATHON_SEED_DEV_KEY: "true",
    ...extra,
  };
  return whenListening(start(process.execPath, [...nodeArgs, main, "serve"], { env: { ...LOCAL_ONLY, ...env } }), env);
}

/** The same, on a new database. */
export async function startService(extra, nodeArgs) {
  const database = await createMigratedDatabase();
  return Object.assign(await startReplica(database.url, extra, nodeArgs), database);
}

/** Repeats `step` in several loops until stopped, or for 2 minutes at most. `stop` gives each result with its start time. */
export function load(loops, step) {
  const results = [];
  let until = performance.now() + 120_000;
  const running = Array.from({ length: loops }, async (_, loop) => {
    while (performance.now() < until) {
      const sentAt = performance.now();
      const value = await step(loop).catch((error) => error);
      results.push({ sentAt, value });
    }
  });
  return {
    results,
    async stop() {
      until = 0;
      await Promise.all(running);
      return results;
    },
  };
}
