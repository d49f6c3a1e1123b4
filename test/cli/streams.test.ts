import { createServer } from "node:http";
import { beforeAll, expect, test } from "vitest";
import { cli, listening } from "../support/process.js";
import { DEV_KEY, forward, startService } from "../support/service.js";

let service = null;
let url = "";

beforeAll(async () => {
  const origin = await listening(createServer((_, response) => response.end()));
  url = `${origin}/hook-token`;
  service = await startService({ STRATHON_AUTH_WEBHOOK_HOSTS: new URL(origin).host });
});

const run = (key, args, input, origin = service.origin) =>
  cli(args, { STRATHON_ENDPOINT: origin, STRATHON_API_KEY: key }, input);

async function createStream(name, key, headers) {
  const { status, json, text } = await service.rest("POST", "/v1/audit/streams", { name, url }, key, headers);
  expect(status, text).toBe(201);
  return json;
}

test("streams are created, listed, paused, resumed and deleted, by id, its start or a name", async () => {
  const { slug } = await service.project();
  const streams = (...args) => run(DEV_KEY, ["audit", "streams", ...args, "--project", slug]);
  const json = async (...args) => JSON.parse((await streams(...args, "--json")).stdout);

  expect(await streams("create", "--name", "siem", "--url", url, "--category", "api_key")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^whsec_[\w+/=]+\n$/),
    stderr: expect.stringMatching(/^Created stream \S+ Copy the secret now: it is not shown again.\n$/),
  });
  const [{ id, ...listed }] = await json("list");
  expect(listed).toMatchObject({ name: "siem", url, categories: ["api_key"], enabled: true });
  expect((await streams("pause", "siem")).stderr).toBe(`Paused stream ${id}.\n`);
  expect((await streams("list")).stdout).toMatch(new RegExp(`^ID +ENABLED .*\n${id} +false .* siem .*\n$`));
  expect(await json("resume", id.slice(0, 8))).toMatchObject({ id, enabled: true });

  const unlisted = await listening(createServer((_, response) => response.end()));
  const twin = await streams("create", "--name", "siem", "--url", unlisted, "--json");
  expect(JSON.parse(twin.stdout)).toMatchObject({ enabled: false, secret: expect.stringMatching(/^whsec_/) });
  expect(twin.stderr).toMatch(/starts paused: .*STRATHON_AUTH_WEBHOOK_HOSTS/);
  expect(await streams("delete", "siem")).toMatchObject({ code: 2, stderr: expect.stringContaining(id) });
  expect(await json("delete", id)).toEqual({ id, deleted: true });
  expect(await json("list")).toMatchObject([{ id: JSON.parse(twin.stdout).id }]);

  expect(await streams("pause", "nothing")).toMatchObject({ code: 4, stderr: expect.stringContaining('"nothing"') });
  const wrong = await streams("create", "--name", "x", "--url", url, "--category", "keys");
  expect(wrong).toMatchObject({ code: 2, stdout: "", stderr: expect.stringContaining('"keys"') });
});

test("keys leaked points out the streams of the key and its descendants, in any project", async () => {
  const tenant = await service.project();
  const leaked = await service.mint({ scopes: ["*"] });
  const child = await service.mint({ scopes: ["*"] }, leaked.key);
  const elsewhere = await createStream("elsewhere", leaked.key, { "strathon-project": tenant.slug });
  const ofChild = await createStream("of the child", child.key);
  await createStream("innocent", DEV_KEY);

  const { code, stdout, stderr } = await run(DEV_KEY, ["keys", "leaked", "--revoke"], leaked.key);
  expect([code, stderr]).toEqual([6, expect.stringContaining("does not stop its streams")]);
  expect(stdout).toContain("  streams   2\n");
  expect(stdout).toMatch(
    new RegExp(`"elsewhere" \\(${elsewhere.id}\\): posts .* by ${leaked.key_prefix} .*${tenant.id}`),
  );
  expect(stdout).not.toMatch(/innocent|hook-token/);

  const reader = await service.mint({ scopes: ["api_keys:read", "audit:read"] });
  const partial = await run(reader.key, ["keys", "leaked", "--json"], leaked.key);
  expect(JSON.parse(partial.stdout)).toMatchObject([{ streams: [{ id: ofChild.id, created_by: child.id }] }]);
  expect(partial.stderr).toContain("streams in other projects");
});

test("keys leaked does the rest, and says so, when it cannot look for streams", async () => {
  const { api_key: admin } = await service.project();
  const caller = await service.mint({ scopes: ["api_keys:read", "api_keys:write"] }, admin);
  const leaked = await service.mint({}, admin);
  const denied = await run(caller.key, ["keys", "leaked", "--revoke"], leaked.key);
  expect(denied).toMatchObject({ code: 6, stderr: expect.stringMatching(/Could not look .* lacks audit:read/) });
  expect(denied.stdout).toMatch(/revoked just now.*streams +unknown/s);

  // Version 0.2.0 answers a call that it lacks with a plain 404.
  const older = await listening(
    createServer((incoming, response) => {
      if (incoming.url.endsWith("/ListAuditStreams")) return response.writeHead(404).end();
      forward(incoming, response, service.origin + incoming.url);
    }),
  );
  const unknown = await run(admin, ["keys", "leaked", "--json"], leaked.key, older);
  expect(unknown).toMatchObject({ code: 0, stderr: expect.stringMatching(/Could not look .* 0\.2\.0/) });
  expect(JSON.parse(unknown.stdout)).toMatchObject([{ id: leaked.id, minted: [], streams: null }]);
});
