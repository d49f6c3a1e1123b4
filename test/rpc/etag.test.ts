// An update with If-Match never overwrites a change that its caller has not seen.
import { beforeAll, describe, expect, test } from "vitest";
import { createTenant, total } from "../support/limits.js";
import { PROTOCOLS, rpcClient } from "../support/protocols.js";
import { DEV_KEY, startService } from "../support/service.js";

let service = null;

beforeAll(async () => {
  service = await startService();
});

async function newKey() {
  const { id, key } = await service.mint({ limits: total(100) });
  return { key, path: `/v1/api_keys/${id}`, named: { id } };
}

async function newProject() {
  const { slug, key } = await createTenant(service, total(100));
  return { key, path: `/v1/projects/${slug}`, named: { slug } };
}

const etagAt = async (path, method = "GET") => (await service.rest(method, path)).headers.etag;
const patch = (path, body, ifMatch) => service.rest("PATCH", path, body, DEV_KEY, { "if-match": ifMatch });

describe.each([
  ["Key", newKey, { disabled: true }],
  ["Project", newProject, { suspended: true }],
])("%s", (kind, create, switchOff) => {
  test("the ETag changes with each setting, and not with use", async () => {
    const { key, path } = await create();
    const etags = [await etagAt(path)];
    expect(etags[0]).toMatch(/^"\w+"$/);
    await service.verify(key);
    await service.rest("POST", `${path}/limits/total/adjust`, { add_used: 5 });
    expect([await etagAt(path), await etagAt(path, "HEAD")]).toEqual([etags[0], etags[0]]);

    const monthly = { amount: 1, per: "month" };
    const zoned = { ...monthly, time_zone: "Europe/Berlin" };
    for (const change of [
      { name: "New" },
      { metadata: { bb: "1", a: "2" } },
      { limits: [monthly] },
      { limits: [zoned] },
      switchOff,
    ]) {
      expect((await patch(path, change, etags.at(-1))).status).toBe(200);
      etags.push(await etagAt(path));
    }
    expect(new Set(etags).size).toBe(6);
  });

  test("of updates that were made from one reading, exactly one is applied", async () => {
    const { path } = await create();
    const etag = await etagAt(path);
    const answers = await Promise.all([1, 2, 3, 4].map((amount) => patch(path, { limits: total(amount) }, etag)));
    expect(answers.map(({ status }) => status).sort()).toEqual([200, 412, 412, 412]);
    expect((await service.rest("GET", path)).json.limits).toEqual(
      answers.find(({ status }) => status === 200).json.limits,
    );
  });

  test("If-Match takes *, a list and an unquoted tag", async () => {
    const { path } = await create();
    const etag = await etagAt(path);
    const headers = ["*", `"other", ${etag}`, etag.slice(1, -1), '"other"', `W/${etag}`, ""];
    const answers = await Promise.all(headers.map((header) => patch(path, { limits: total(100) }, header)));
    expect(answers.map(({ status }) => status)).toEqual([200, 200, 200, 412, 412, 412]);
  });

  test.each(PROTOCOLS)("over %s, a top-up makes an earlier etag fail as aborted", async (protocol) => {
    const { path, named } = await create();
    const rpc = rpcClient(protocol, service.origin);
    const read = async () => (await rpc(`Get${kind}`, named, DEV_KEY)).etag;
    const rename = async (etag) =>
      (await rpc(`Update${kind}`, { ...named, name: "New", updateMask: "name" }, DEV_KEY, { "if-match": etag })).code;
    const stale = await read();
    await service.rest("POST", `${path}/limits/total/adjust`, { add_amount: 5 });
    const fresh = await read();
    expect([await rename(stale), await rename(fresh)]).toEqual(["aborted", "ok"]);
  });
});
