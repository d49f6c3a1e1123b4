import { resolve } from "node:path";
import envPaths from "env-paths";
import { invalid } from "../keys/failure.js";
import { checkBoolean, checkInteger, checkRanges, checkScopes } from "../keys/input.js";
import { quote } from "../keys/token.js";
import { readPrimaryTarget, type Target } from "../store/connection/target.js";

const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"] as const;

export interface TlsFiles {
  certFile: string;
  keyFile: string;
}

export interface Config {
  /** Undefined means the embedded database, in `dataDir`. */
  databaseUrl: Target | undefined;
  dataDir: string;
  poolSize: number;
  cloud: boolean;
  seedDevKey: boolean;
  host: string;
  port: number;
  metricsPort: number | undefined;
  tls: TlsFiles | undefined;
  defaultScopes: string[];
  trustedProxies: string[];
  drainSeconds: number;
  logLevel: (typeof LOG_LEVELS)[number];
}

function checkChoice<T extends string>(name: string, text: string, choices: readonly T[]): T {
  const choice = choices.find((candidate) => candidate === text.toLowerCase());
  if (choice) return choice;
  throw invalid(name, `${quote(text)} is not one of ${choices.join(", ")}`);
}

function split(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}

/** Throws one line that names the first wrong variable. An empty variable counts as unset. */
export function readConfig(env: NodeJS.ProcessEnv): Config {
  function read<T>(name: string, check: (name: string, text: string) => T): T | undefined {
    const text = env[name]?.trim();
    return text ? check(name, text) : undefined;
  }
  const text = (name: string): string | undefined => read(name, (_, value) => value);
  const integer = (name: string, min: number, max: number): number | undefined =>
    read(name, (_, value) => checkInteger(name, value, min, max));

  const cloud = read("STRATHON_MODE", (name, value) => checkChoice(name, value, ["self-hosted", "cloud"])) === "cloud";
  const databaseUrl = read("DATABASE_URL", (name, url) => readPrimaryTarget(name, url, env));
  if (cloud && !databaseUrl) throw invalid("DATABASE_URL", "must be set when STRATHON_MODE is cloud");

  const certFile = text("STRATHON_AUTH_TLS_CERT_FILE");
  const keyFile = text("STRATHON_AUTH_TLS_KEY_FILE");
  if (!certFile !== !keyFile)
    throw invalid("STRATHON_AUTH_TLS_CERT_FILE", "goes with STRATHON_AUTH_TLS_KEY_FILE; set both");

  const defaultScopes = read("STRATHON_AUTH_DEFAULT_SCOPES", (name, value) => checkScopes(name, split(value)));
  if (defaultScopes?.includes("*")) {
    throw invalid("STRATHON_AUTH_DEFAULT_SCOPES", 'cannot hold "*", since any key that mints may hand these out');
  }

  return {
    databaseUrl,
    dataDir: resolve(text("STRATHON_AUTH_DATA_DIR") ?? envPaths("strathon-auth", { suffix: "" }).data),
    poolSize: integer("STRATHON_AUTH_POOL_SIZE", 1, 100) ?? 10,
    cloud,
    seedDevKey: read("STRATHON_SEED_DEV_KEY", checkBoolean) ?? false,
    host: text("STRATHON_AUTH_HOST")?.replace(/^\[(.*)\]$/, "$1") ?? "localhost",
    port: integer("STRATHON_AUTH_PORT", 0, 65_535) ?? 4318,
    metricsPort: integer("STRATHON_AUTH_METRICS_PORT", 0, 65_535),
    tls: certFile && keyFile ? { certFile, keyFile } : undefined,
    defaultScopes: defaultScopes ?? ["traces:write", "policies:read"],
    trustedProxies: read("STRATHON_AUTH_TRUSTED_PROXIES", (name, value) => checkRanges(name, split(value))) ?? [],
    drainSeconds: integer("STRATHON_AUTH_DRAIN_SECONDS", 0, 300) ?? 0,
    logLevel: read("STRATHON_AUTH_LOG_LEVEL", (name, value) => checkChoice(name, value, LOG_LEVELS)) ?? "info",
  };
}
