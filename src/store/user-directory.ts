import { homedir } from "node:os";
import { join } from "node:path";

const NAME = "strathon-auth";

const DIRECTORIES = {
  data: { xdg: "XDG_DATA_HOME", unix: ".local/share", mac: "Library/Application Support", windows: "Data" },
  cache: { xdg: "XDG_CACHE_HOME", unix: ".cache", mac: "Library/Caches", windows: "Cache" },
};

/** A container's user id may have neither HOME nor an entry in /etc/passwd, and then `homedir` throws. */
function underHome(env: NodeJS.ProcessEnv, path: string): string | undefined {
  try {
    const home = (process.platform !== "win32" && env.HOME) || homedir();
    return home ? join(home, path) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * This program's data or cache directory for the current user. Undefined if the user has no home directory to put it
 * in.
 */
export function userDirectory(kind: keyof typeof DIRECTORIES, env: NodeJS.ProcessEnv): string | undefined {
  const { xdg, unix, mac, windows } = DIRECTORIES[kind];
  if (process.platform === "win32") {
    const local = env.LOCALAPPDATA || underHome(env, "AppData/Local");
    return local && join(local, NAME, windows);
  }
  const base = process.platform === "darwin" ? underHome(env, mac) : env[xdg] || underHome(env, unix);
  return base && join(base, NAME);
}
