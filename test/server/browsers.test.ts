// What the service does for a browser: it sends one to the console, and forbids guessing a response's type.
import { connect } from "node:http2";
import { beforeAll, expect, test } from "vitest";
import { defer } from "../support/cleanup.js";
import { DEV_KEY, http, startReplica, startService } from "../support/service.js";

const BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const RPC = "/strathon.auth.v1.ApiKeyService";
let [service] = [];

beforeAll(async () => {
  service = await startService();
});

const visit = ({ origin }, accept, method = "GET", path = "/") =>
  http(origin, method, path, { headers: accept ? { accept } : {} });

test("a browser that opens / is sent to the console, also behind a proxy's prefix", async () => {
  for (const response of [await visit(service, BROWSER), await visit(service, "TEXT/HTML;q=0.5", "HEAD", "/?a=b")]) {
    expect(response.status).toBe(302);
    expect(new URL(response.headers.location, "https://example.com/auth/").pathname).toBe("/auth/console/");
  }
  const page = await fetch(service.origin, { headers: { accept: BROWSER } });
  expect([page.status, page.url]).toEqual([200, `${service.origin}/console/`]);
});

test("other callers, verbs and paths get 404, and so does a browser when the console is off", async () => {
  const withoutConsole = await startReplica(service.url, { STRATHON_AUTH_CONSOLE: "false" });
  for (const response of await Promise.all([
    ...[undefined, "*/*", "application/json", "text/html;q=0, */*"].map((accept) => visit(service, accept)),
    visit(service, BROWSER, "POST"),
    visit(service, BROWSER, "GET", "/other"),
    visit(withoutConsole, BROWSER),
  ])) {
    expect([response.status, response.json]).toEqual([404, { detail: "route not found" }]);
  }
});

test("every kind of response says nosniff", async () => {
  const { id } = await service.mint();
  const json = { "content-type": "application/json" };
  const grpc = { "content-type": "application/grpc" };
  for (const [status, method, path, options] of [
    [200, "GET", "/v1/verify"],
    [401, "GET", "/v1/verify", { key: "wrong" }],
    [405, "PUT", "/v1/verify"],
    [200, "GET", "/v1/forward_auth/-"],
    [401, "GET", "/v1/forward_auth/-", { key: "wrong", headers: grpc }],
    [200, "GET", "/v1/api_keys"],
    [200, "HEAD", "/v1/api_keys"],
    [200, "GET", "/v1/projects"],
    [200, "GET", "/v1/usage/keys?format=csv"],
    [204, "DELETE", `/v1/api_keys/${id}`],
    [200, "GET", "/health"],
    [200, "GET", "/openapi.json"],
    [404, "GET", "/nothing"],
    [204, "OPTIONS", "*"],
    [308, "GET", "/console"],
    [200, "POST", `${RPC}/VerifyKey`, { body: { key: DEV_KEY }, headers: json }],
    [401, "POST", `${RPC}/VerifyKey`, { body: { key: "wrong" }, headers: json }],
    [200, "POST", `${RPC}/ListKeys`, { body: {}, headers: json }],
    [415, "POST", `${RPC}/ListKeys`, { body: "", headers: { "content-type": "text/html" } }],
  ]) {
    const response = await http(service.origin, method, path, { key: DEV_KEY, ...options });
    expect([response.status, response.headers["x-content-type-options"]], `${method} ${path}`).toEqual([
      status,
      "nosniff",
    ]);
  }

  const session = connect(service.origin);
  defer(() => session.destroy());
  for (const name of ["VerifyKey", "ListKeys"]) {
    const stream = session.request({ ":method": "POST", ":path": `${RPC}/${name}`, ...grpc });
    const headers = await new Promise((resolve) => stream.on("response", resolve).resume().end(Buffer.alloc(5)));
    expect(headers["x-content-type-options"], name).toBe("nosniff");
  }
});
