// How the console is served. test/interop/console.test.ts uses it in a browser.
import { expect, test } from "vitest";
import { http, startReplica, startService } from "../support/service.js";

test("it is announced, small, under a strict policy, and can be turned off", async () => {
  const service = await startService();
  await service.says(new RegExp(`the console is at ${service.origin}/console/`));
  const get = (path, headers, method = "GET") => http(service.origin, method, path, { headers });
  const { text } = await get("/console/");
  const files = ["", ...[...text.matchAll(/(?:href|src)="(.*?)"/g)].map(([, name]) => name)];
  expect(files).toHaveLength(4);

  let gzippedBytes = 0;
  for (const name of files) {
    const { status, headers } = await get(`/console/${name}`, { "accept-encoding": "br, gzip" });
    expect([status, headers["content-encoding"]]).toEqual([200, "gzip"]);
    expect(headers["content-security-policy"]).toMatch(
      /^default-src 'none'(?!.*(unsafe-|\*|:)).*frame-ancestors 'none'/,
    );
    expect((await get(`/console/${name}`, { "if-none-match": headers.etag })).status).toBe(304);
    gzippedBytes += Number(headers["content-length"]);
  }
  expect(gzippedBytes).toBeLessThan(150_000);
  expect((await get("/console/", { "accept-encoding": "gzip;q=0" })).text).toBe(text);
  expect([(await get("/console/", {}, "HEAD")).status, (await get("/console/", {}, "POST")).status]).toEqual([
    200, 405,
  ]);
  for (const path of ["/console/../server/serve.js", "/console/%2e%2e/cli/main.js", "/console/main.tsx"]) {
    expect((await get(path)).status).toBe(404);
  }

  const off = await startReplica(service.url, { STRATHON_AUTH_CONSOLE: "false" });
  for (const path of ["/console", "/console/"]) expect((await off.rest("GET", path)).status).toBe(404);
  expect(off.stdout).not.toContain("console is at");
});
