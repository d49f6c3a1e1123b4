// Builds released commits, to run beside today's code. It needs git, tar and npm but not vitest, so bench/ can use it.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, mkdtemp, rename, rm } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

/** Every release, oldest first. */
export const RELEASES = [
  { version: "0.1.0", commit: "1ef48d31e1a3b0c9b496be86565e4e0dca50d56f" },
  { version: "0.2.0", commit: "f2f9755c733e900d95c14be6d247ab6a54546317" },
];

const REPOSITORY = fileURLToPath(new URL("../..", import.meta.url));
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "strathon-auth", "releases");

const run = (cwd, command, ...args) => promisify(execFile)(command, args, { cwd, timeout: 600_000 });

/** Builds beside its place and moves in, so that a crash or a rival leaves no half of a build. */
async function build(commit, root) {
  await mkdir(CACHE, { recursive: true });
  const staging = await mkdtemp(`${root}.`);
  try {
    await run(REPOSITORY, "git", "archive", "--output", join(staging, "source.tar"), commit);
    await run(staging, "tar", "-xf", "source.tar");
    await run(staging, "npm", "ci", "--prefer-offline", "--no-audit", "--include=dev", "--include=optional");
    await run(staging, "npm", "run", "build");
    await rename(staging, root).catch((error) => {
      if (!existsSync(root)) throw error;
    });
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

/** The commit, built from its own lockfile: its directory, and its command-line program. Takes a full commit id. */
export async function buildRelease(commit) {
  await run(REPOSITORY, "git", "cat-file", "-e", `${commit}^{commit}`).catch((cause) => {
    throw new Error(`git cannot find the release ${commit}. Fetch the whole history: git fetch --unshallow`, { cause });
  });
  const root = join(CACHE, commit);
  if (!existsSync(root)) await build(commit, root);
  return { root, main: join(root, "dist/src/cli/main.js") };
}
