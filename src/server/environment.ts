// Undoes what env files and container platforms do to variables.
import { invalid } from "../keys/failure.js";

/** The variables that this program or its database driver reads. */
const OURS = /^(?:STRATHON_\w+|DATABASE_URL|PG\w+|HOME|XDG_(?:DATA|CACHE)_HOME|LOCALAPPDATA)$/;

/** One pair of quotes around the whole value, and perhaps a comment after it. */
const QUOTED = /^(["'`])((?:(?!\1).)*)\1(?:\s+#.*)?$/s;

/**
 * Kubernetes sets `<SERVICE>_PORT=tcp://10.0.0.1:80` for each Service, as Docker does for each link. The other names
 * that they set end in ways that none of ours may: _SERVICE_HOST, _SERVICE_PORT, _ADDR, _PROTO and _NAME.
 */
const LINK = /^(?:tcp|udp|sctp):\/\/(?:[\d.]+|\[?[\da-f]*:[\da-f:.]+\]?):\d+$/i;

function clean(name: string, raw: string): string {
  // Quotes and spaces can be part of a password.
  if (name === "PGPASSWORD") return raw.replace(/\r$/, "");
  const value = (QUOTED.exec(raw.trim())?.[2] ?? raw).trim();
  return name.endsWith("_PORT") && LINK.test(value) ? "" : value;
}

/** Returns a copy with those changes undone. A variable that a platform injected becomes empty, and so counts as unset. */
export function cleanEnvironment(env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const cleaned = { ...env };
  for (const [written, value = ""] of Object.entries(env)) {
    // A file's byte-order mark ends up in its first name.
    const name = written.trim();
    if (OURS.test(name)) cleaned[name] = clean(name, env[name] ?? value);
  }
  return cleaned;
}

export function startsWithQuote(value: string | undefined): boolean {
  return /^["'`\u2018\u201c]/.test(value ?? "");
}

/** Reads from a cleaned environment. An empty variable counts as unset. */
export function readVariable(env: NodeJS.ProcessEnv, name: string): string | undefined {
  if (startsWithQuote(env[name])) throw invalid(name, "has stray quotes. Write the value without them");
  return env[name] || undefined;
}
