// libpq's rules for TLS. Wherever these differ from them, they ask for more, or refuse.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { createSecureContext, type SecureContext } from "node:tls";
import { quote } from "../../keys/token.js";
import type { Name, Parameters } from "./parameters.js";

const MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"] as const;
const VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"] as const;
const ONE_CRL = /-----BEGIN X509 CRL-----[^-]+-----END X509 CRL-----/g;

type Mode = (typeof MODES)[number];

/** To Node's drivers, `ssl=true` asks for every check. */
const SWITCHES: Record<string, Mode> = { true: "verify-full", 1: "verify-full", false: "disable", 0: "disable" };

export interface Tls {
  /** Whether a server that offers no TLS is refused. */
  required: boolean;
  /** Whether to start the handshake without asking first. */
  direct: boolean;
  sendName: boolean;
  checkChain: boolean;
  checkName: boolean;
  /** Reads the files, so that a renewed certificate is used from the next connection on. */
  context(): SecureContext;
}

/** Other drivers' `ssl=` counts beside `sslmode=` not at all, and beside PGSSLMODE only if it asks for more. */
function namedMode({ isInUrl, oneOf }: Parameters): Mode | undefined {
  const mode = oneOf("sslmode", MODES);
  const ssl = isInUrl("sslmode") ? undefined : oneOf("ssl", [...MODES, ...Object.keys(SWITCHES)]);
  const other = ssl && (SWITCHES[ssl] ?? ssl);
  return MODES.findLast((candidate) => candidate === mode || candidate === other);
}

function modeOf(parameters: Parameters): Mode {
  const { get, isInUrl, oneOf } = parameters;
  const mode = namedMode(parameters);
  const strict = oneOf("sslaccept", ["strict", "accept_invalid_certs"]) === "strict";
  if (strict || get("sslrootcert") === "system") return "verify-full";
  if (isInUrl("requiressl") && get("requiressl") === "1") return mode?.startsWith("verify") ? mode : "require";
  const namesFiles = isInUrl("sslrootcert") || isInUrl("sslcert") || isInUrl("sslkey");
  return mode ?? (namesFiles || get("requiressl") === "1" ? "require" : "prefer");
}

function inLibpqDirectory(file: string, env: NodeJS.ProcessEnv): string | undefined {
  if (process.platform === "win32") return env.APPDATA && join(env.APPDATA, "postgresql", file);
  try {
    return join(env.HOME || homedir(), ".postgresql", file);
  } catch {
    // This user has no home.
    return undefined;
  }
}

/** Undefined means no TLS. Throws if a file or a value is unusable. */
export function readTls(parameters: Parameters, env: NodeJS.ProcessEnv): Tls | undefined {
  const { get, isInUrl, oneOf, refuse } = parameters;
  const mode = modeOf(parameters);
  const required = mode === "require" || mode.startsWith("verify");
  const direct = oneOf("sslnegotiation", ["postgres", "direct"]) === "direct";
  if (direct && !required) throw refuse("sslnegotiation", "can be direct only with sslmode=require or stricter");
  if (mode === "disable") return undefined;

  /** libpq passes over a file that is not there. One that the URL names, or that a check needs, must be. */
  function locate(name: Name, usual: string, needed = false): string | undefined {
    const path = get(name) ?? inLibpqDirectory(usual, env);
    if (path && existsSync(path)) return path;
    if (isInUrl(name) || (needed && get(name))) throw refuse(name, `names ${quote(path ?? "")}, which is not there`);
    return undefined;
  }
  const verifies = mode.startsWith("verify");
  const root = get("sslrootcert") === "system" ? undefined : locate("sslrootcert", "root.crt", verifies);
  const crlDirectory = get("sslcrldir");
  const crlFile = locate("sslcrl", "root.crl", verifies);
  const sendsCertificate = oneOf("sslcertmode", ["disable", "allow"]) !== "disable";
  const cert = sendsCertificate ? locate("sslcert", "postgresql.crt") : undefined;
  const key = cert && locate("sslkey", "postgresql.key", true);
  if (cert && !key) throw refuse("sslkey", "is needed for the client certificate");
  const minVersion = oneOf("ssl_min_protocol_version", VERSIONS);
  const maxVersion = oneOf("ssl_max_protocol_version", VERSIONS);

  function revocationLists(): string[] {
    const hashed = crlDirectory ? readdirSync(crlDirectory).map((name) => join(crlDirectory, name)) : [];
    const files = [...(crlFile ? [crlFile] : []), ...hashed.filter((path) => /\.r\d+$/.test(path))];
    // Node reads only the first list of each text.
    const lists = files.flatMap((path) => readFileSync(path, "utf8").match(ONE_CRL) ?? []);
    if (lists.length === 0 && (crlFile || crlDirectory)) throw new Error("found no revocation list in PEM");
    return lists;
  }

  function context(): SecureContext {
    const [ca, certPem, keyPem] = [root, cert, key].map((path) => (path ? readFileSync(path) : undefined));
    const passphrase = get("sslpassword");
    return createSecureContext({
      ca,
      cert: certPem,
      key: keyPem,
      passphrase,
      crl: revocationLists(),
      minVersion,
      maxVersion,
    });
  }

  try {
    context();
  } catch (error) {
    throw refuse("sslmode", `${mode} cannot use sslrootcert, sslcrl, sslcert or sslkey: ${(error as Error).message}`);
  }
  return {
    required,
    direct,
    sendName: get("sslsni") !== "0",
    checkChain: verifies || root !== undefined,
    // With no root of the operator's, the public ones are trusted, and they sign for anybody.
    checkName: mode === "verify-full" || (verifies && root === undefined),
    context,
  };
}
