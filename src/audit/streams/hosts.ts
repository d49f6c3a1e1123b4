// Validates webhook URLs, and checks them against the operator's list of hosts that the service may post to.
import { isIP } from "node:net";
import { invalid } from "../../keys/failure.js";
import { checkText } from "../../keys/input.js";
import { quote } from "../../keys/token.js";

const MAX_URL_LENGTH = 2048;
const ENTRY = /^(\*\.)?(\[[\da-f:.]+\]|[\p{L}\p{M}\p{N}_-]+(?:\.[\p{L}\p{M}\p{N}_-]+)*\.?)(?::([1-9]\d*))?$/iu;

export interface WebhookHost {
  name: string;
  /** If true, the entry matches the subdomains of `name`, but not `name` itself. */
  isWildcard: boolean;
  /** Undefined means any. */
  port: number | undefined;
}

/**
 * The URL parser has already normalised the name: it is lower-case ASCII, and an IP address is in its standard form.
 */
function hostNameOf(url: URL): string {
  return url.hostname.replace(/\.$/, "");
}

export function checkWebhookHost(field: string, entry: string): WebhookHost {
  const [, wildcard, host, port] = ENTRY.exec(entry) ?? [];
  const url = `http://${host}:${port ?? ""}`;
  const name = host && URL.canParse(url) ? hostNameOf(new URL(url)) : undefined;
  if (!name || (wildcard && (isIP(name) || name.startsWith("[")))) {
    throw invalid(field, `${quote(entry)} is not a host, host:port or *.domain. An IPv6 address goes in brackets`);
  }
  return { name, isWildcard: wildcard !== undefined, port: port === undefined ? undefined : Number(port) };
}

/** Why the service may not post to this URL. Undefined if it may. */
export function hostRefusalOf(hosts: readonly WebhookHost[], url: URL): string | undefined {
  const name = hostNameOf(url);
  const port = Number(url.port || (url.protocol === "https:" ? 443 : 80));
  const isListed = hosts.some(
    (host) => (host.isWildcard ? name.endsWith(`.${host.name}`) : name === host.name) && (host.port ?? port) === port,
  );
  return isListed ? undefined : `${name}:${port} is not in STRATHON_AUTH_WEBHOOK_HOSTS`;
}

/** The messages do not quote the URL, which may hold a password. */
export function checkWebhookUrl(text: string): URL {
  if (checkText("url", text).length > MAX_URL_LENGTH) throw invalid("url", `at most ${MAX_URL_LENGTH} characters`);
  // The parser would drop or change these, so the URL that is shown would not be the one that is used.
  if (/[\s\p{C}\\]/u.test(text)) throw invalid("url", "must not contain spaces, control characters or backslashes");
  if (!/^https?:\/\/[^/]/i.test(text)) throw invalid("url", "must start with http:// or https:// and a host");
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || url.port === "0" || hostNameOf(url).split(".").includes("")) {
    throw invalid("url", "its host or port is not valid");
  }
  if (url.username || url.password) throw invalid("url", "must not contain a user name or a password");
  return url;
}
