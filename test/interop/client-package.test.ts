// The package `strathon-auth-client`, packed and installed outside the checkout.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { must, ROOT } from "../support/process.js";
import { DEV_KEY, startService } from "../support/service.js";

// Installed here and not in the checkout, where they would add 300 packages to each install from a git URL.
const TOOLS = ["jest@30.5.2", "publint@0.3.25", "@arethetypeswrong/cli@0.18.5"];
const manifest = (directory) => JSON.parse(readFileSync(join(directory, "package.json"), "utf8"));
const root = manifest(ROOT);
let [tarball, project, env] = [];

async function install(...packages) {
  const cwd = tempDir();
  writeFileSync(join(cwd, "package.json"), "{}");
  await must("npm", ["install", "--prefer-offline", "--no-audit", "--ignore-scripts", tarball, ...packages], { cwd });
  return cwd;
}

const write = (name, text) => writeFileSync(join(project, name), text);
const inProject = (command, ...args) => must(command, args, { cwd: project, env });

beforeAll(async () => {
  const directory = tempDir();
  const name = await must("npm", ["pack", "./clients/node", "--silent", "--pack-destination", directory]);
  tarball = join(directory, name.trim());
  const peers = ["@grpc/grpc-js", "@types/node"].map((each) => `${each}@${root.devDependencies[each]}`);
  project = await install(...TOOLS, ...peers);
  env = { STRATHON_ENDPOINT: (await startService()).origin };
}, 600_000);

test("its version and its dependencies' versions are the service's", () => {
  const { version, engines, dependencies, peerDependencies } = manifest(`${ROOT}clients/node`);
  expect(root).toMatchObject({ version, engines, dependencies, peerDependencies });
});

test("alone, it takes at most 10 MB, holds no server or database, and verifies a key", async () => {
  const cwd = await install();
  expect(Number.parseInt(await must("du", ["-sk", "node_modules"], { cwd }), 10) * 1024).toBeLessThan(10_000_000);
  const files = readdirSync(join(cwd, "node_modules"), { recursive: true });
  expect(files.filter((path) => /postgres|grpc-js\/|src\/(store|server|cli)\//.test(path))).toEqual([]);
  const script = `require("strathon-auth-client").createVerifier({ timeoutMs: 20000 }).verify("Bearer ${DEV_KEY}")
    .then(({ projectSlug }) => console.log(projectSlug))`;
  expect(await must("node", ["-e", script], { cwd, env })).toBe("default\n");
});

test.each([
  ["strathon-auth-client", "strathon-auth/client"],
  ["strathon-auth-client/grpc-js", "strathon-auth/grpc-js"],
  ["strathon-auth-client/testing", "strathon-auth/testing"],
])("`import` and `require` of %s give the very same things, under the names in %s", async (name, original) => {
  const script = `const required = require("${name}");
    import("${name}").then((imported) =>
      console.log(JSON.stringify(Object.keys(required).filter((key) => required[key] === imported[key]))))`;
  expect(JSON.parse(await inProject("node", "-e", script)).sort()).toEqual(Object.keys(await import(original)).sort());
});

test("it runs under Jest, against the service and with the test helpers", async () => {
  write(
    "receiver.test.js",
    `const { createVerifier, Failure, fetchRequireKey, identityOf } = require("strathon-auth-client");
    const { grpcRequireKey } = require("strathon-auth-client/grpc-js");
    const { createFakeVerifier, withIdentity } = require("strathon-auth-client/testing");
    test("real", async () => {
      const verifier = createVerifier({ timeoutMs: 20000 });
      expect((await verifier.verify("Bearer ${DEV_KEY}")).projectSlug).toBe("default");
      await expect(verifier.verify("Bearer stra_test_key_0001")).rejects.toBeInstanceOf(Failure);
      expect(grpcRequireKey(verifier)).toBeInstanceOf(Function);
      await verifier.close();
    });
    test("fake", async () => {
      const guard = fetchRequireKey(createFakeVerifier({ stra_test_key_0001: { projectSlug: "acme" } }));
      const request = new Request("http://localhost/", { headers: { authorization: "Bearer stra_test_key_0001" } });
      expect(await (await guard(request, ({ projectSlug }) => new Response(projectSlug))).text()).toBe("acme");
      expect(identityOf(withIdentity({}, { name: "x" })).name).toBe("x");
    });`,
  );
  const report = await inProject("node_modules/.bin/jest", "--json", "--no-cache", "--testTimeout=60000");
  expect(JSON.parse(report)).toMatchObject({ numPassedTests: 2, numFailedTests: 0 });
});

test("TypeScript compiles it to CommonJS and to ES modules, with types that fit Connect's", async () => {
  const source = `import { createServer } from "node:http";
    import { create } from "@bufbuild/protobuf";
    import { ConnectError } from "@connectrpc/connect";
    import { connectNodeAdapter } from "@connectrpc/connect-node";
    import { Server } from "@grpc/grpc-js";
    import * as client from "strathon-auth-client";
    import { grpcRequireKey } from "strathon-auth-client/grpc-js";
    import { withIdentity } from "strathon-auth-client/testing";

    const verifier = client.createVerifier({ timeoutMs: 20000 });
    new Server({ interceptors: [grpcRequireKey(verifier, { skip: (method) => method.startsWith("/grpc.") })] });
    client.fetchRequireKey(verifier)(new Request("http://localhost/"), (identity) => new Response(identity.name));
    const skipping = client.fetchRequireKey(verifier, { skip: ({ method }) => method === "OPTIONS" });
    // @ts-expect-error A skipped request has no identity.
    skipping(new Request("http://localhost/"), (identity) => new Response(identity.name));

    const server = createServer(connectNodeAdapter({
      interceptors: [client.requireKeyInterceptor(verifier)],
      contextValues: client.contextValuesOf,
      routes: (router) => router.service(client.ProjectService, {
        getProject: (_, { values }) => ({ project: { slug: values.get(client.identityKey)?.projectSlug } }),
      }),
    })).listen(0, "127.0.0.1", async () => {
      const endpoint = "http://127.0.0.1:" + (server.address() as { port: number }).port;
      const get = (apiKey: string) =>
        client.createManagementClient({ endpoint, apiKey, httpVersion: "1.1" }).projects.getProject({});
      const refusal = await get("stra_test_key_0001").catch((error) => error instanceof ConnectError && error.code);
      const { name } = client.identityOf(withIdentity({}, { name: create(client.ProjectSchema, { name: "x" }).name }));
      console.log((await get("${DEV_KEY}")).project?.slug, refusal, name);
      process.exit();
    });`;
  write("use.cts", source);
  write("use.mts", source);
  await inProject(
    `${ROOT}node_modules/.bin/tsc`,
    ..."--strict --module node16 --types node use.cts use.mts".split(" "),
  );
  expect(readFileSync(join(project, "use.cjs"), "utf8")).toContain('require("strathon-auth-client")');
  for (const file of ["use.cjs", "use.mjs"]) expect(await inProject("node", file)).toBe("default 16 x\n");
});

test("publint and attw find nothing wrong", async () => {
  expect(await inProject("node_modules/.bin/publint", "--strict", tarball)).toContain("All good");
  expect(await inProject("node_modules/.bin/attw", tarball)).toContain("No problems found");
});
