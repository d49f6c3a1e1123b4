// What the build needs beyond tsc. The WebAssembly build of esbuild also installs with --omit=optional.
import { chmod, mkdir, readdir, readFile, rm, writeFile } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { build } from "esbuild-wasm";

const MAIN = "dist/src/cli/main.js";
/** It is as deep as src/server/, so that a path which the code finds through import.meta.url stays right. */
const CHUNKS = "dist/src/bundle";
const PREFACE = `The strathon-auth program includes these packages. Each is also installed as a dependency.
A package with no text here has its notices at the top of its source files.`;

/** The name, version and licence of each package that the bundle includes. */
async function describeLicences(inputs) {
  const roots = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  const notices = [...roots].sort().map(async (root) => {
    const { name, version, license } = JSON.parse(await readFile(join(root, "package.json"), "utf8"));
    const files = (await readdir(root)).filter((file) => /^((un)?licen[cs]e|notice)/i.test(file));
    const texts = await Promise.all(files.map((file) => readFile(join(root, file), "utf8")));
    return [`== ${name} ${version}: ${license ?? "see below"}`, ...texts].join("\n\n");
  });
  return `${[PREFACE, ...(await Promise.all(notices))].join("\n\n")}\n`;
}

/** Leaves an unchanged file alone, so that building again does not disturb a program that is starting. */
async function writeIfChanged(path, text) {
  if (text === (await readFile(path, "utf8").catch(() => null))) return;
  await mkdir(dirname(path), { recursive: true });
  await writeFile(path, text);
}

/**
 * Replaces the entry point that tsc wrote, because loading several hundred modules would take most of a command's time.
 * The bundle is not minified, so stack traces stay readable. The package's exports remain tsc's own output.
 */
async function bundleProgram() {
  const { outputFiles, metafile } = await build({
    entryPoints: { "cli/main": "src/cli/main.ts" },
    outdir: "dist/src",
    chunkNames: "bundle/[name]-[hash]",
    external: ["pino-pretty"],
    banner: {
      js: `/*! Includes the packages that ${CHUNKS}/LICENSES.txt lists. */
import { createRequire as createBundleRequire } from "node:module";
const require = createBundleRequire(import.meta.url);`,
    },
    platform: "node",
    format: "esm",
    target: "node20.19",
    bundle: true,
    splitting: true,
    metafile: true,
    write: false,
  });
  const licences = {
    path: resolve(CHUNKS, "LICENSES.txt"),
    text: await describeLicences(Object.keys(metafile.inputs)),
  };
  const files = [...outputFiles, licences];
  for (const { path, text } of files) await writeIfChanged(path, text);
  for (const name of await readdir(CHUNKS)) {
    if (!files.some(({ path }) => path === resolve(CHUNKS, name))) await rm(join(CHUNKS, name));
  }
  // npx does this only when it first links a checkout, so a dist/ that is made anew would be refused.
  await chmod(MAIN, 0o755);
}

/** For server/console.ts. */
async function bundleConsole() {
  const { outputFiles } = await build({
    entryPoints: ["main.tsx", "style.css", "index.html", "icon.svg"].map((name) => `src/console/${name}`),
    outdir: "dist/src/console",
    loader: { ".html": "copy", ".svg": "copy" },
    banner: { js: "/*! Includes Preact (MIT), Connect (Apache-2.0) and Protobuf-ES (Apache-2.0 and BSD-3-Clause). */" },
    format: "esm",
    target: "es2022",
    bundle: true,
    minify: true,
    write: false,
  });
  for (const { path, text } of outputFiles) await writeIfChanged(path, text);
}

await Promise.all([bundleProgram(), bundleConsole()]);
