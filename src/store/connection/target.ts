import { invalid } from "../../keys/failure.js";
import { quote } from "../../keys/token.js";
import { type Name, type Parameters, readParameters } from "./parameters.js";
import { readTls, type Tls } from "./tls.js";

const ROLES = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"] as const;
const UNSUPPORTED: Name[] = ["service", "requirepeer", "replication", "sslidentity"];

export type Role = (typeof ROLES)[number];

export interface Host {
  /** What the certificate and the password file know it by. One that starts with "/" is a socket's directory. */
  name: string;
  address: string;
  port: number;
}

/** A database, and how to reach it. */
export interface Target {
  /** The variable or flag that gave the URL. */
  setting: string;
  hosts: Host[];
  role: Role;
  tls: Tls | undefined;
  connectSeconds: number;
  keepAliveSeconds: number;
  mayPrepare: boolean;
  passfile: string | undefined;
  /** In the driver's words. */
  login: {
    user: string | undefined;
    password: string | undefined;
    database: string | undefined;
    require_auth: string | undefined;
    channel_binding: "disable" | "prefer" | "require";
    connection: Record<string, string>;
  };
}

function readHosts({ get, refuse }: Parameters): Host[] {
  const list = (name: Name): string[] => get(name)?.split(",") ?? [];
  const [names, addresses, ports] = [list("host"), list("hostaddr"), list("port")];
  const count = addresses.length || names.length || 1;
  if (names.length > 0 && names.length !== count) throw refuse("hostaddr", "must have one entry for each host");
  if (ports.length > 1 && ports.length !== count) throw refuse("port", "must be one, or one for each host");

  function hostAt(index: number): Host {
    const port = Number(ports[ports.length > 1 ? index : 0] || 5432);
    if (!Number.isInteger(port) || port < 1 || port > 65_535) throw refuse("port", "must be from 1 to 65535");
    const name = names[index] || addresses[index] || "localhost";
    return { name, address: addresses[index] || name, port };
  }
  return Array.from({ length: count }, (_, index) => hostAt(index));
}

function readSeconds({ get, refuse }: Parameters, name: Name): number | undefined {
  const text = get(name);
  if (text === undefined) return undefined;
  if (/^-?\d{1,6}$/.test(text)) return Math.max(0, Number(text));
  throw refuse(name, `is ${quote(text)}, but must be a whole number of seconds`);
}

/** Reads a URL and the PG* variables as libpq does. Throws one line, which never repeats the URL. */
export function readTarget(setting: string, url: string, env: NodeJS.ProcessEnv): Target {
  const parameters = readParameters(setting, url, env);
  const { get, oneOf, refuse, settings } = parameters;
  const unsupported = UNSUPPORTED.find(get);
  if (unsupported) throw refuse(unsupported, "is not supported");
  oneOf("gssencmode", ["disable", "prefer"]);
  const options = get("options");
  const application_name = get("application_name") ?? get("fallback_application_name") ?? "strathon-auth";

  return {
    setting,
    hosts: readHosts(parameters),
    role: oneOf("target_session_attrs", ROLES) ?? "any",
    tls: readTls(parameters, env),
    connectSeconds: readSeconds(parameters, "connect_timeout") ?? 5,
    keepAliveSeconds: get("keepalives") === "0" ? 0 : readSeconds(parameters, "keepalives_idle") || 60,
    mayPrepare: get("prepare") !== "false" && get("pgbouncer") !== "true",
    passfile: get("passfile"),
    login: {
      user: get("user"),
      password: get("password"),
      database: get("dbname"),
      require_auth: get("require_auth"),
      channel_binding: oneOf("channel_binding", ["disable", "prefer", "require"]) ?? "prefer",
      connection: { ...settings, ...(options && { options }), application_name },
    },
  };
}

/** The same, for the service's own database. A standby may miss revocations, so only the primary will do. */
export function readPrimaryTarget(setting: string, url: string, env: NodeJS.ProcessEnv): Target {
  const target = readTarget(setting, url, env);
  if (target.role === "standby" || target.role === "read-only") {
    throw invalid(setting, `target_session_attrs is ${target.role}, but the service needs the primary`);
  }
  // Among several hosts, a primary that takes no writes is likely to be one that was replaced.
  return { ...target, role: target.role === "read-write" || target.hosts.length > 1 ? "read-write" : "primary" };
}

export function describeHost({ name, port }: Host): string {
  return `${name.includes(":") ? `[${name}]` : name}:${port}`;
}

/** Holds no secret. */
export function describeTarget({ hosts, login }: Target): string {
  return `${hosts.map(describeHost).join(",")}/${login.database ?? login.user ?? ""}`;
}
