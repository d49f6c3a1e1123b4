// Builds `strathon-auth-client` from src/client and what that imports. `npm pack ./clients/node` runs this.
//
// The code is compiled once, to CommonJS, and `import` gets modules that only export it again. With two copies, a program
// that loads both forms would have two Failure classes and two records of each request's identity.
import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, relative } from "node:path/posix";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL(".", import.meta.url)));
rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, [createRequire(import.meta.url).resolve("typescript/bin/tsc")], { stdio: "inherit" });

// Each form has its own types, so that they refer to the same form of Connect's and Protobuf-ES's types as the user's code.
cpSync("dist/cjs", "dist/esm", { recursive: true, filter: (path) => !path.endsWith(".js") });
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');
for (const entry of Object.values(JSON.parse(readFileSync("package.json", "utf8")).exports)) {
  if (entry.import) writeFileSync(entry.import, `export * from "${relative(dirname(entry.import), entry.require)}";\n`);
}
cpSync("../../LICENSE", "dist/LICENSE");
