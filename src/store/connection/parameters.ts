// Which parameters exist, and where each one's value comes from: the URL, or else its PG* variable.
import { type Failure, invalid } from "../../keys/failure.js";
import { quote } from "../../keys/token.js";
import { parseUrl } from "./url.js";

/** Each with its variable, if it has one. */
const HONOURED = {
  host: "PGHOST",
  hostaddr: "PGHOSTADDR",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  passfile: "PGPASSFILE",
  require_auth: "PGREQUIREAUTH",
  channel_binding: "PGCHANNELBINDING",
  connect_timeout: "PGCONNECT_TIMEOUT",
  options: "PGOPTIONS",
  application_name: "PGAPPNAME",
  fallback_application_name: "",
  keepalives: "",
  keepalives_idle: "",
  target_session_attrs: "PGTARGETSESSIONATTRS",
  service: "PGSERVICE",
  requirepeer: "PGREQUIREPEER",
  replication: "",
  gssencmode: "PGGSSENCMODE",
  sslmode: "PGSSLMODE",
  requiressl: "PGREQUIRESSL",
  sslnegotiation: "PGSSLNEGOTIATION",
  sslrootcert: "PGSSLROOTCERT",
  sslcrl: "PGSSLCRL",
  sslcrldir: "PGSSLCRLDIR",
  sslcert: "PGSSLCERT",
  sslkey: "PGSSLKEY",
  sslpassword: "",
  sslcertmode: "PGSSLCERTMODE",
  sslsni: "PGSSLSNI",
  ssl_min_protocol_version: "PGSSLMINPROTOCOLVERSION",
  ssl_max_protocol_version: "PGSSLMAXPROTOCOLVERSION",
  // In the URLs of other drivers.
  ssl: "",
  sslaccept: "",
  sslidentity: "",
  pgbouncer: "",
  prepare: "",
} as const;

/** These tune a client, and mean nothing to the server or to the safety of the connection. */
const HARMLESS = new Set(
  [
    // libpq
    "keepalives_interval keepalives_count tcp_user_timeout load_balance_hosts sslcompression sslkeylogfile krbsrvname",
    "gsslib gssdelegation min_protocol_version max_protocol_version",
    // The service depends on its own values for these.
    "client_encoding datestyle timezone",
    // Prisma, Supabase, node-postgres, asyncpg, pgx and JDBC
    "schema connection_limit pool_timeout socket_timeout statement_cache_size supa workaround uselibpqcompat pool_mode",
    "prepared_statement_cache_size pool_max_conns pool_min_conns default_query_exec_mode currentschema preparethreshold",
    // postgres.js
    "max min idle_timeout queue_timeout query_timeout cancel_timeout max_lifetime max_pipeline scheduler backoff",
    "keep_alive debug fetch_types infer publications slot",
  ].flatMap((names) => names.split(" ")),
);

export type Name = keyof typeof HONOURED;

export interface Parameters {
  /** An empty value counts as none. */
  get(name: Name): string | undefined;
  isInUrl(name: Name): boolean;
  oneOf<const T extends string>(name: Name, choices: readonly T[]): T | undefined;
  /** Names the parameter as the operator wrote it, in the URL or as a variable. */
  refuse(name: Name, problem: string): Failure;
  /** The rest of the URL's query. These go to Postgres as settings, and it refuses by name any that it does not know. */
  settings: Record<string, string>;
}

export function readParameters(setting: string, url: string, env: NodeJS.ProcessEnv): Parameters {
  const given = new Map<string, string>();
  const settings: Record<string, string> = {};
  for (const [name, value] of parseUrl(setting, url)) {
    // Taken as no mode, a template's gap would mean no check.
    if (name === "sslmode" && value === "") throw invalid(setting, "sslmode is empty");
    if (Object.hasOwn(HONOURED, name)) {
      if (value !== "") given.set(name, value);
    } else if (!HARMLESS.has(name.toLowerCase())) {
      settings[name] = value;
    }
  }

  // A path that starts with a quote would not be found, and so would be passed over.
  const quoted = Object.values(HONOURED).find((name) => name !== "PGPASSWORD" && /^["'`]/.test(env[name] ?? ""));
  if (quoted) throw invalid(quoted, "has stray quotes. Write the value without them");

  const get = (name: Name): string | undefined => given.get(name) ?? (env[HONOURED[name]] || undefined);
  const refuse = (name: Name, problem: string): Failure =>
    given.has(name) || !get(name) ? invalid(setting, `${name} ${problem}`) : invalid(HONOURED[name], problem);
  return {
    get,
    refuse,
    settings,
    isInUrl: (name) => given.has(name),
    oneOf(name, choices) {
      const value = get(name);
      const choice = choices.find((candidate) => candidate === value);
      if (value === undefined || choice) return choice;
      throw refuse(name, `is ${quote(value)}, but must be one of ${choices.join(", ")}`);
    },
  };
}
