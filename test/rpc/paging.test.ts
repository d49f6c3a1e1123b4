import { get } from "node:http";
import { beforeAll, expect, test } from "vitest";
import { listKeys } from "../../src/store/find-keys.js";
import { insertBulkKeys } from "../support/database.js";
import { MAIN, run } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, startService } from "../support/service.js";

async function walk(service, path, field, limit) {
  const ids = [];
  for (let cursor = ""; cursor !== null; ) {
    const { json } = await service.rest("GET", `${path}?limit=${limit}&cursor=${cursor}`);
    ids.push(...json[field].map(({ id }) => id));
    cursor = json.next_cursor;
  }
  return ids;
}

test("pages lose and repeat nothing when keys share a millisecond or a microsecond", async () => {
  const service = await startService();
  await insertBulkKeys(service.sql, 59, {
    createdAt: service.sql`timestamptz '2026-01-01Z' + n / 3 * interval '1 microsecond'`,
  });
  const expected = await service.sql`select id from strathon_auth.api_keys order by created_at desc, id desc`;
  for (const limit of [1, 7, 60, 1000]) {
    expect(await walk(service, "/v1/api_keys", "api_keys", limit)).toEqual(expected.map(({ id }) => id));
  }
  for (let n = 0; n < 10; n++) await service.mint();
  expect(new Set(await walk(service, "/v1/audit/events", "data", 3)).size).toBe(11);

  const cursor = (await service.rest("GET", "/v1/api_keys?limit=1")).json.next_cursor;
  for (let at = 0; at < cursor.length; at++) {
    const mangled = cursor.slice(0, at) + (cursor[at] === "A" ? "B" : "A") + cursor.slice(at + 1);
    expect((await service.rest("GET", `/v1/api_keys?limit=1&cursor=${mangled}`)).json.detail).toMatch(/^cursor: /);
  }
});

// The whole list is over 40 MB as text, and several times that as objects.
const SMALL_HEAP = "--max-old-space-size=64";
let large = null;

beforeAll(async () => {
  large = await startService({}, [SMALL_HEAP]);
  await insertBulkKeys(large.sql, 100_000);
});

test("100,000 keys are listed within a small heap, by the gateway and by the CLI", async () => {
  const { json } = await large.rest("GET", "/v1/api_keys");
  expect([new Set(json.api_keys.map(({ id }) => id)).size, json.next_cursor]).toEqual([100_001, null]);
  const env = { STRATHON_ENDPOINT: large.origin, STRATHON_API_KEY: DEV_KEY };
  const { stdout } = await run(process.execPath, [SMALL_HEAP, MAIN, "keys", "list", "--json"], { env });
  expect(JSON.parse(stdout)).toHaveLength(100_001);
});

test("the last page reads as few blocks as the first", async () => {
  async function blocks(after) {
    const { text, parameters } = listKeys(
      large.sql,
      { projectId: DEFAULT_PROJECT, createdBy: [] },
      { limit: 100, after },
    );
    const [row] = await large.sql.unsafe(`explain (analyze, buffers, format json) ${text}`, parameters);
    const { Plan: plan } = row["QUERY PLAN"][0];
    expect(plan["Actual Rows"]).toBe(100);
    return plan["Shared Hit Blocks"] + plan["Shared Read Blocks"];
  }
  const [deep] =
    await large.sql`select created_at as time, id from strathon_auth.api_keys order by 1 offset 200 limit 1`;
  expect(await blocks(deep)).toBeLessThan(2 * (await blocks(undefined)));
});

test("a list that fails midway is cut off, not closed as if whole", async () => {
  const { id, key } = await large.mint({ scopes: ["api_keys:read"] });
  const response = await new Promise((resolve) =>
    get(`${large.origin}/v1/api_keys`, { headers: { authorization: `Bearer ${key}` } }, resolve),
  );
  await large.rest("DELETE", `/v1/api_keys/${id}`);
  await expect(response.toArray()).rejects.toThrow("aborted");
});
