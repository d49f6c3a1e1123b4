import { spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { chown, mkdir, mkdtemp, open, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Account, binaryDirectory } from "./binaries.js";

const MAJOR_VERSION = "18";
const STOP_MS = 60_000;

/** A Postgres data directory, and the means to run a server on it. */
export interface Cluster {
  password: string;
  /** The port of the server that is running on this directory, or of the last one if it crashed. */
  lastPort(): Promise<number | undefined>;
  start(port: number): Promise<void>;
  stop(): Promise<void>;
}

/** Postgres refuses to run as root. Root runs it as the data's owner, else as `postgres`, else as `nobody`. */
async function accountFor(home: string): Promise<Account | undefined> {
  if (process.getuid?.() !== 0) return undefined;
  const owner = await stat(home).catch(() => undefined);
  if (owner?.uid) return { uid: owner.uid, gid: owner.gid };
  for (const name of ["postgres", "nobody"]) {
    const [uid, gid] = ["-u", "-g"].map((flag) => Number(spawnSync("id", [flag, name], { encoding: "utf8" }).stdout));
    if (!uid || gid === undefined) continue;
    // The directory belongs to root, for example because root restored it from a backup.
    if (owner) spawnSync("chown", ["-R", `${uid}:${gid}`, home]);
    return { uid, gid };
  }
  throw new Error("Postgres cannot run as root, and there is no account to run it as. Set DATABASE_URL");
}

/**
 * Runs a Postgres program on a directory. The account may not be allowed to traverse its parents, such as /root, so on
 * Linux the program inherits the open directory and reaches it through /proc. `args` receives the path to use.
 */
async function run(program: string, home: string, account: Account | undefined, args: (path: string) => string[]) {
  const handle = account && process.platform === "linux" ? await open(home) : undefined;
  const child = spawn(program, args(handle ? "/proc/self/fd/3" : home), {
    ...account,
    cwd: "/",
    env: { PATH: process.env.PATH, SystemRoot: process.env.SystemRoot, COMSPEC: process.env.COMSPEC, LC_ALL: "C" },
    // Ctrl-C must reach only the service, which stops Postgres last.
    detached: process.platform !== "win32",
    stdio: ["ignore", "ignore", "pipe", handle?.fd ?? "ignore"],
  });
  let errors = "";
  child.stderr?.on("data", (chunk) => {
    errors += chunk;
  });
  const [status] = await once(child, "exit").finally(() => handle?.close());
  child.stderr?.destroy();
  if (status !== 0) throw new Error(errors.trim().replace(/\s+/g, " ") || `${program} failed`);
}

/**
 * Creates the cluster in a temporary directory and then renames it, so that a crash or a concurrent process never
 * leaves a partial one.
 */
async function initialise(bin: string, home: string, account: Account | undefined): Promise<void> {
  const staging = await mkdtemp(`${home}.new-`);
  try {
    await writeFile(join(staging, "password"), randomBytes(24).toString("hex"), { mode: 0o600 });
    if (account) for (const path of [join(staging, "password"), staging]) await chown(path, account.uid, account.gid);
    await run(join(bin, "initdb"), staging, account, (path) => [
      ...["-D", join(path, "data"), "--pwfile", join(path, "password")],
      ...["--username=postgres", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"],
    ]);
    await rename(staging, home).catch((error: unknown) => {
      if (!existsSync(home)) throw error;
    });
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

/** Returns the major version of the cluster, which it makes if there is none. */
async function ensureCluster(bin: string, home: string, account: Account | undefined): Promise<string> {
  await mkdir(dirname(home), { recursive: true, mode: 0o700 });
  if (!existsSync(home)) await initialise(bin, home, account);
  return (await readFile(join(home, "data/PG_VERSION"), "utf8")).trim();
}

/** Finds or creates the cluster in `<dataDir>/postgres`, which holds `data/`, `password` and `log`. */
export async function openCluster(dataDir: string): Promise<Cluster> {
  const home = join(dataDir, "postgres");
  const read = (name: string): Promise<string> => readFile(join(home, name), "utf8");
  const account = await accountFor(home);
  const bin = await binaryDirectory(account);
  const control = (args: (path: string) => string[]): Promise<void> =>
    run(join(bin, "pg_ctl"), home, account, (path) => ["-D", join(path, "data"), "--wait", ...args(path)]);

  const version = await ensureCluster(bin, home, account).catch(({ message }: Error) => {
    throw new Error(
      `cannot keep the embedded database in ${dataDir} (${message}). Set DATABASE_URL, or check STRATHON_AUTH_DATA_DIR`,
    );
  });
  if (version !== MAJOR_VERSION) {
    throw new Error(
      `${home} is from Postgres ${version}, not ${MAJOR_VERSION}. Run Postgres ${version} on that directory yourself, and set DATABASE_URL`,
    );
  }

  const lockFile = async (): Promise<string[]> => (await read("data/postmaster.pid").catch(() => "")).split("\n");

  return {
    password: (await read("password")).trim(),
    lastPort: async () => Number((await lockFile())[3]) || undefined,
    async start(port) {
      const settings = `-p ${port} -h 127.0.0.1 -c unix_socket_directories= -c log_checkpoints=off`;
      await control((path) => ["start", "--log", join(path, "log"), "-o", settings]).catch(async (error: Error) => {
        const reason = (await read("log").catch(() => "")).match(/(?:FATAL|PANIC): .*/g)?.at(-1) ?? error.message;
        throw new Error(`the embedded Postgres did not start (${reason}). See ${join(home, "log")}`);
      });
    },
    async stop() {
      const [pid] = await lockFile();
      // Do not let pg_ctl wait. If another process starts a new server at once, pg_ctl would wait for that one to stop
      // too.
      await control(() => ["stop", "--mode=fast", "--no-wait"]);
      for (const until = Date.now() + STOP_MS; (await lockFile())[0] === pid; await sleep(25)) {
        if (Date.now() > until) throw new Error(`the embedded Postgres did not stop. See ${join(home, "log")}`);
      }
    },
  };
}
