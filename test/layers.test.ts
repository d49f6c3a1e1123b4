import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "./support/process.js";

const SERVICE = ["keys", "lease", "store", "limits", "usage", "verify", "audit", "rpc", "wire", "gateway", "server"];
const MAY_IMPORT = {
  ...Object.fromEntries(SERVICE.map((layer, index) => [layer, SERVICE.slice(0, index + 1)])),
  gateway: ["keys", "verify", "rpc", "wire", "gateway"],
  client: ["keys", "lease", "client"],
  console: ["keys", "client", "console"],
  cli: [...SERVICE, "client", "cli"],
};

const sources = readdirSync(join(ROOT, "src"), { recursive: true })
  .filter((path) => /\.tsx?$/.test(path))
  .map((path) => ({ path, layer: path.split("/")[0], text: readFileSync(join(ROOT, "src", path), "utf8") }));

test("imports point one way", () => {
  const imports = sources.flatMap(({ path, layer, text }) =>
    [...text.matchAll(/"(\.\.?\/[^"]+\.js)"/g)].map(([, target]) => ({
      path,
      layer,
      to: join(path, "..", target).split("/")[0],
    })),
  );
  expect(imports.length).toBeGreaterThan(100);
  expect(imports.filter(({ layer, to }) => to !== ".." && !MAY_IMPORT[layer].includes(to))).toEqual([]);
});

test("all SQL is in store/", () => {
  const layers = sources
    .filter(({ text }) => /sql(<.*>)?`[^`]*\b(select|insert|update)\b/.test(text))
    .map(({ layer }) => layer);
  expect(new Set(layers)).toEqual(new Set(["store"]));
});
