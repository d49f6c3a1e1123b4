// What the build needs beyond tsc.
import { chmod } from "node:fs/promises";
import { build } from "esbuild-wasm";

// npx does this only when it first links a checkout, so a dist/ that is made anew would be refused.
await chmod("dist/src/cli/main.js", 0o755);

// The console, for server/console.ts. The WebAssembly build of esbuild also installs with --omit=optional.
await build({
  entryPoints: ["main.tsx", "style.css", "index.html", "icon.svg"].map((name) => `src/console/${name}`),
  outdir: "dist/src/console",
  loader: { ".html": "copy", ".svg": "copy" },
  banner: { js: "/*! Includes Preact (MIT), Connect (Apache-2.0) and Protobuf-ES (Apache-2.0 and BSD-3-Clause). */" },
  format: "esm",
  target: "es2022",
  bundle: true,
  minify: true,
});
