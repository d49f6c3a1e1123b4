// Runs the code in the receivers' pages as it is written, with only the port changed.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { parse } from "yaml";
import { tempDir } from "../support/cleanup.js";
import { eventually, freePort, must, ROOT, start } from "../support/process.js";
import { DEFAULT_PROJECT, http, startService } from "../support/service.js";
import { otlpCaller } from "./otlp-server.js";
import { accepting, blocks, PATH } from "./tools.js";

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

const examples = ["README.md", ...["node", "python", "go"].map((name) => `docs/receivers/${name}.md`)].flatMap((page) =>
  Object.keys(RUNNERS).flatMap((language) =>
    blocks(page, language).map((text, index) => [page, language, index, text]),
  ),
);

const isServer = ([, , , text]) => text.includes("3000");
const recipes = examples.filter(isServer);

test.each(examples.filter((example) => !isServer(example)))(
  "%s, %s, number %i runs to its end with no service",
  async (_page, language, _index, text) => {
    await must(...(await RUNNERS[language](text)), {
      env: { PATH, STRATHON_ENDPOINT: `http://127.0.0.1:${await freePort()}` },
    });
  },
);

describe("the recipes", () => {
  let service = null;

  beforeAll(async () => {
    service = await startService();
  });

  test("are all found", () => expect(recipes).toHaveLength(13));

  test.each(recipes)("%s, %s, number %i", async (_page, language, _index, text) => {
    const port = await freePort();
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
    expect(shipped).toMatchObject(parse(blocks("docs/receivers/collector.md", "yaml")[0]));
  });
});
