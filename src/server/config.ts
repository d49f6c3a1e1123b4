import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { checkWebhookHost, type WebhookHost } from "../audit/streams/hosts.js";
import { invalid } from "../keys/failure.js";
import { checkBoolean, checkInteger, checkRanges, checkScopes } from "../keys/input.js";
import { quote } from "../keys/token.js";
import { MAX_USAGE_DAYS } from "../keys/usage.js";
import { readPrimaryTarget, type Target } from "../store/connection/target.js";
import { userDirectory } from "../store/user-directory.js";
import { readVariable } from "./environment.js";

const LOG_LEVELS = ["debug", "info", "warn", "error", "silent"] as const;

export interface TlsFiles {
  certFile: string;
  keyFile: string;
}

export interface Config {
  /** Undefined means the embedded database, in `dataDir`. */
  databaseUrl: Target | undefined;
  /** Undefined with a `databaseUrl`, or if none is set and the user has no home. */
  dataDir: string | undefined;
  poolSize: number;
  cacheMb: number;
  usageDays: number;
  periodDays: number;
  cloud: boolean;
  seedDevKey: boolean;
  console: boolean;
  host: string;
  port: number;
  metricsPort: number | undefined;
  tls: TlsFiles | undefined;
  auditKeyFile: string | undefined;
  webhookHosts: WebhookHost[];
  defaultScopes: string[];
  trustedProxies: string[];
  drainSeconds: number;
  /** Zero means no limit. */
  connectionAgeSeconds: number;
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

function checkDataDir(name: string, text: string): string {
  // Version 0.1.0 took an env file's quotes as part of the path. A database that it made there keeps opening.
  const existing = [text, `"${text}"`, `'${text}'`].find((path) => existsSync(join(path, "postgres")));
  if (existing === undefined && /^(?:~|\$|%\w+%)/.test(text)) {
    throw invalid(name, `${quote(text)} was not expanded by a shell. Write the whole path`);
  }
  return existing ?? text;
}

/** Takes a cleaned environment. Throws one line that names the first wrong variable. */
export function readConfig(env: NodeJS.ProcessEnv): Config {
  function read<T>(name: string, check: (name: string, text: string) => T): T | undefined {
    const text = readVariable(env, name);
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
    throw invalid("STRATHON_AUTH_TLS_CERT_FILE", "must be set together with STRATHON_AUTH_TLS_KEY_FILE");

  const defaultScopes = read("STRATHON_AUTH_DEFAULT_SCOPES", (name, value) => checkScopes(name, split(value)));
  const adminScope = defaultScopes?.find((scope) => scope === "*" || scope === "projects:admin");
  if (adminScope) {
    throw invalid(
      "STRATHON_AUTH_DEFAULT_SCOPES",
      `cannot include "${adminScope}", because any key that can create keys may grant the default scopes`,
    );
  }

  const dataDir = databaseUrl
    ? undefined
    : (read("STRATHON_AUTH_DATA_DIR", checkDataDir) ?? userDirectory("data", env));

  return {
    databaseUrl,
    dataDir: dataDir && resolve(dataDir),
    poolSize: integer("STRATHON_AUTH_POOL_SIZE", 1, 100) ?? 10,
    cacheMb: integer("STRATHON_AUTH_CACHE_MB", 1, 4000) ?? 100,
    usageDays: integer("STRATHON_AUTH_USAGE_DAYS", 1, MAX_USAGE_DAYS) ?? 90,
    periodDays: integer("STRATHON_AUTH_PERIOD_DAYS", 1, MAX_USAGE_DAYS) ?? 400,
    cloud,
    seedDevKey: read("STRATHON_SEED_DEV_KEY", checkBoolean) ?? false,
    console: read("STRATHON_AUTH_CONSOLE", checkBoolean) ?? true,
    host: text("STRATHON_AUTH_HOST")?.replace(/^\[(.*)\]$/, "$1") ?? "localhost",
    port: integer("STRATHON_AUTH_PORT", 0, 65_535) ?? 4318,
    metricsPort: integer("STRATHON_AUTH_METRICS_PORT", 0, 65_535),
    tls: certFile && keyFile ? { certFile, keyFile } : undefined,
    auditKeyFile: text("STRATHON_AUTH_AUDIT_KEY_FILE"),
    webhookHosts:
      read("STRATHON_AUTH_WEBHOOK_HOSTS", (name, value) =>
        split(value).map((entry) => checkWebhookHost(name, entry)),
      ) ?? [],
    defaultScopes: defaultScopes ?? ["traces:write", "policies:read"],
    trustedProxies: read("STRATHON_AUTH_TRUSTED_PROXIES", (name, value) => checkRanges(name, split(value))) ?? [],
    drainSeconds: integer("STRATHON_AUTH_DRAIN_SECONDS", 0, 300) ?? 0,
    connectionAgeSeconds: integer("STRATHON_AUTH_CONNECTION_AGE_SECONDS", 0, 86_400) ?? 60,
    logLevel: read("STRATHON_AUTH_LOG_LEVEL", (name, value) => checkChoice(name, value, LOG_LEVELS)) ?? "info",
  };
}
