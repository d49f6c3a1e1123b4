// Runs the docs' examples as they are written, with only the ports changed.

import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { parse } from "yaml";
import { tempDir } from "../support/cleanup.js";
import { createDatabase } from "../support/database.js";
import { stopClock } from "../support/database-clock.js";
import { eventually, freePort, must, ROOT, start } from "../support/process.js";
import { DEFAULT_PROJECT, DEV_KEY, http, startReplica, startService } from "../support/service.js";
import { otlpCaller } from "./otlp-server.js";
import { accepting, PATH } from "./tools.js";

function blocks(page, language) {
  const fence = new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, "gm");
  return [...readFileSync(ROOT + page, "utf8").matchAll(fence)].map(([, text]) => text);
}

async function runShellExamples(page, pattern, prepare = async () => ({})) {
  const service = await startService();
  const script = blocks(page, "sh")
    .filter((text) => pattern.test(text))
    .join("")
    .replaceAll("localhost:4318", `127.0.0.1:${service.port}`);
  const { edit = (text) => text, env } = await prepare(service);
  const output = await must("bash", ["-euo", "pipefail", "-c", edit(script)], {
    env: { PATH, STRATHON_ENDPOINT: service.origin, ...env },
  });
  return { service, output };
}

test("the README's curl examples mint, use, list and revoke a key", async () => {
  const { output } = await runShellExamples("README.md", /^curl /m);
  expect(output).toMatch(/"key":"stra_[\w-]{43}".*"lease_ms":\d+.*"api_keys":\[.*\{"detail":"Invalid API key"\}$/s);
});

test("the runbooks that retire the dev key and rotate a key, whose reader can then administer everything", async () => {
  const then = `npx strathon-auth projects create --name Acme --slug acme > /dev/null
    npx strathon-auth keys revoke "first key" --project acme
    npx strathon-auth audit list --project acme`;
  const { service, output } = await runShellExamples("docs/rotation.md", /^(?!.*leaked)/s, async () => ({
    edit: (script) => script + then,
  }));
  expect(output).toMatch(/Invalid API key.*name +ingest.*api_key.revoke.*\(admin\)/s);
  expect(await service.status(DEV_KEY)).toBe(401);
  const live = await service.sql`select name from strathon_auth.api_keys where revoked_at is null order by created_at`;
  expect(live.map(({ name }) => name)).toEqual(["admin", "ingest"]);
});

test("the leak runbook", async () => {
  const keys = [];
  const { service, output } = await runShellExamples("docs/rotation.md", /leaked/, async (service) => {
    const { api_key } = await service.project(["*"], "acme");
    keys.push(api_key, (await service.mint({ name: "back door" }, api_key)).key);
    const file = join(tempDir(), "leak.txt");
    writeFileSync(file, `+export KEY="${api_key}"\n`);
    return { edit: (script) => script.replaceAll("leak.txt", file), env: { STRATHON_API_KEY: DEV_KEY } };
  });
  expect(output).toMatch(/project +acme.*back door.*: live.*exit code 6.*back door.*: revoked just now.*exit code 6/s);
  expect(await Promise.all(keys.map((key) => service.status(key)))).toEqual([401, 401]);
});

test("the API reference's call in another project", async () => {
  expect((await runShellExamples("docs/api.md", /Strathon-Project/)).output).toMatch(/"api_keys":.*"name":"first key"/);
});

test("the replacement for a Strathon receiver's dependency, among stand-ins for what its module holds", async () => {
  const service = await startService();
  const port = await freePort();
  const code = `
import types, uvicorn
from uuid import UUID
from fastapi import FastAPI, HTTPException, Request
auth = types.SimpleNamespace(ApiKeyContext=dict)
async def _authenticated(*given): return "stock"
${blocks("docs/moving-from-strathon.md", "python")[0]}
app = FastAPI()
@app.get("/")
async def ask(request: Request): return await _authenticated(request, None, request.headers.get("authorization"))
uvicorn.run(app, port=${port})`;
  await accepting(port, start("python", ["-c", code], { env: { PATH, STRATHON_ENDPOINT: service.origin } }));
  const ask = (key) => http(`http://127.0.0.1:${port}`, "GET", "/", { key });
  const { id, key } = await service.mint({ allowed_ips: ["127.0.0.1"] });
  expect((await ask(key)).json).toMatchObject({ key_id: id, project_id: DEFAULT_PROJECT, scopes: ["traces:write"] });
  await service.rest("DELETE", `/v1/api_keys/${id}`);
  expect([(await ask(key)).status, (await ask("session")).json]).toEqual([401, "stock"]);
  await service.stop();
  expect((await ask(DEV_KEY)).status).toBe(503);
});

test("the command line's first example", async () => {
  const { service, output } = await runShellExamples("docs/cli.md", /checkout/);
  expect([output.includes("checkout agent"), await service.status(output.split("\n")[0])]).toEqual([true, 401]);
});

test("the command line's examples for billing", async () => {
  const { output } = await runShellExamples("docs/cli.md", /adjust/, async () => ({
    env: { STRATHON_API_KEY: DEV_KEY },
  }));
  expect(output).toMatch(/105000 per month \(anchor 2027-01-31T00:00:00Z\).*"plan":"team".*project_id,project_slug/s);
});

test("the billing guide prints what its comments say, and gives no customer a key that can write", async () => {
  const database = await createDatabase();
  const setClock = await stopClock(database, "2027-01-31T09:30:05Z");
  const service = await startReplica(database.url, { STRATHON_AUTH_PERIOD_DAYS: "3650" });
  const examples = blocks("docs/billing.md", "sh");
  // The script waits before each invoice, while the test ends a month.
  const script = examples
    .map((text) => (text.includes("/periods") ? `echo invoice >&2; read -ru 3\n${text}` : text))
    .join("")
    .replaceAll("localhost:4318", `127.0.0.1:${service.port}`);
  const shell = start("bash", ["-euo", "pipefail", "-c", `exec 3<&0 </dev/null\n${script}`], {
    env: { PATH, STRATHON_ENDPOINT: service.origin },
    input: null,
  });
  for (const [index, month] of ["03", "04", "05", "06"].entries()) {
    await shell.says(new RegExp(`(invoice\\n){${index + 1}}`));
    const now = `2027-${month}-01T00:01:00Z`;
    await setClock(now);
    const due = () => database.sql`select from strathon_auth.limit_periods where not closed and ends_at < ${now}`;
    await eventually(async () => expect(await due()).toHaveLength(0));
    shell.child.stdin.write("\n");
  }
  const { code, stdout, stderr } = await shell.exited;
  const promised = [...examples.join("").matchAll(/(?:^| {3})# (.*)$/gm)].map(([, line]) => line);
  expect([code, stdout.split(/\r?\n/).filter(Boolean)], stderr).toEqual([0, promised]);
  const held = await database.sql`
    select distinct unnest(scopes) as scope from strathon_auth.api_keys where project_id <> ${DEFAULT_PROJECT} order by 1`;
  expect(held.map(({ scope }) => scope)).toEqual(["api_keys:read", "traces:write"]);
});

test("the recipes for limits", async () => {
  const { output } = await runShellExamples("docs/limits.md", /./);
  expect(output).toMatch(/0 of 1000000 per month.*ratelimit: "project-total";r=4960.*limits +10000 in total/s);
});

test("the API reference's verifications, with curl and buf curl", async () => {
  const { output } = await runShellExamples("docs/api.md", /buf curl|v1\/verify/);
  expect(output).toMatch(new RegExp(`"project_id":"${DEFAULT_PROJECT}".*"projectId": "${DEFAULT_PROJECT}"`, "s"));
});

test("the recipe that passes the header on", async () => {
  expect((await runShellExamples("docs/receivers.md", /^curl /)).output).toContain(`"project_id":"${DEFAULT_PROJECT}"`);
});

const RUNNERS = {
  js: async (text) => [process.execPath, ["--input-type=module", "-e", text]],
  python: async (text) => ["python", ["-c", text]],
  async go(text) {
    const file = join(tempDir(), "main");
    writeFileSync(`${file}.go`, text);
    await must("go", ["build", "-o", file, `${file}.go`], { cwd: `${ROOT}test/interop/go` });
    return [file, []];
  },
};

const recipes = ["README.md", "docs/receivers.md"].flatMap((page) =>
  Object.keys(RUNNERS).flatMap((language) =>
    blocks(page, language).map((text, index) => [page, language, index, text]),
  ),
);

/** grpc-go's recipe is one line, which takes the place of the last two of the recipe before it. */
function wholeGrpcGo(line) {
  const imports = `"context"; "log"; "net"; "google.golang.org/grpc"; otlp "go.opentelemetry.io/proto/otlp/collector/trace/v1"
    "github.com/strathon/strathon-auth/clients/go/strathongrpc"`;
  const [start] = blocks("docs/receivers.md", "go")[0]
    .replace(/"fmt".*"net\/http"/s, imports)
    .split("\treceive :=");
  return `${start}${line}
    otlp.RegisterTraceServiceServer(server, traces{})
    listener, _ := net.Listen("tcp", "localhost:3000")
    log.Fatal(server.Serve(listener))
  }
  type traces struct{ otlp.UnimplementedTraceServiceServer }
  func (traces) Export(ctx context.Context, _ *otlp.ExportTraceServiceRequest) (*otlp.ExportTraceServiceResponse, error) {
    log.Print(strathonauth.IdentityFrom(ctx).ProjectID)
    return nil, nil
  }`;
}

describe("the recipes", () => {
  let service = null;

  beforeAll(async () => {
    service = await startService();
  });

  test("are all found", () => expect(recipes).toHaveLength(13));

  test.each(recipes)("%s, %s, number %i", async (_page, language, _index, shown) => {
    const port = await freePort();
    const text = shown.includes("3000") ? shown : wholeGrpcGo(shown);
    const program = start(...(await RUNNERS[language](text.replace("3000", port))), {
      env: { PATH, STRATHON_ENDPOINT: service.origin },
    });
    await accepting(port, program);
    const path = text.includes("connectNodeAdapter") ? "/strathon.auth.v1.ProjectService/GetProject" : "/v1/traces";
    const call = text.includes("grpc")
      ? otlpCaller(`127.0.0.1:${port}`)
      : (headers) =>
          http(`http://127.0.0.1:${port}`, "POST", path, {
            body: {},
            headers: { ...headers, "content-type": "application/json" },
          });
    const send = async (settings) => call({ authorization: `Bearer ${(await service.mint(settings)).key}` });
    const accepted = await send();
    expect(accepted.status).toBe(200);
    await eventually(() => expect(accepted.text ?? program.stdout + program.stderr).toContain(DEFAULT_PROJECT));
    expect([(await call({})).status, (await send({ scopes: ["a:b"] })).status]).toEqual([401, 403]);
  });

  test("the Collector's is part of the configuration that other tests run", () => {
    const shipped = parse(readFileSync(`${ROOT}clients/collector/config.yaml`, "utf8"));
    expect(shipped).toMatchObject(parse(blocks("docs/receivers.md", "yaml")[0]));
  });
});
